"""Lets `ringport.django` be among the INSTALLED_APPS, so that `manage.py check` has its checks."""
# mypy: disable-error-code=import-untyped

from django.apps import AppConfig


class RingportConfig(AppConfig):  # type: ignore[misc]
    name = "ringport.django"
    label = "ringport"
