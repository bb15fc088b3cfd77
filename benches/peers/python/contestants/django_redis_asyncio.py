"""channels_redis, default, on asyncio's loop"""

import asyncio

import layers

from . import django_redis

layers.run = asyncio.run
serve, call = django_redis.serve, django_redis.call
