"""Django's system checks of the layers in CHANNEL_LAYERS."""
# mypy: disable-error-code=import-untyped

from typing import Any

from channels.exceptions import InvalidChannelLayerError
from django.conf import settings
from django.core import checks
from django.utils.module_loading import import_string

from . import _sites


def check_layers(**_: object) -> list[Any]:
    """Reports a CONFIG that cannot work, and sites or aliases that merge or split. It starts nothing."""
    found, conflicts = [], _sites.alias_conflicts()
    for alias, config in _sites.configs():
        try:
            layer = import_string(settings.CHANNEL_LAYERS[alias]["BACKEND"])(**config)
        except InvalidChannelLayerError as mistake:
            found.append(
                checks.Error(f"the channel layer {alias!r}: {mistake}", id="ringport.E001")
            )
            continue
        if config.get("address") is None:
            record = _sites.Record.of_this_site(layer.address, config.get("broker"), layer.prefix)
            conflicts += record.conflicts() if record else []
    return found + [checks.Warning(it.text, hint=it.cure, id=it.id) for it in conflicts]
