"""A channel layer for Django Channels 4.2.2 and later, in place of channels_redis.

CHANNEL_LAYERS = {"default": {"BACKEND": "ringport.django.ChannelLayer"}}
"""
# mypy: disable-error-code=import-untyped

from django.core import checks as _system_checks

from ._checks import check_layers as _check_layers
from ._layer import ChannelLayer

__all__ = ["ChannelLayer"]

ChannelLayer.__module__ = __name__
_system_checks.register(_check_layers, "ringport")
