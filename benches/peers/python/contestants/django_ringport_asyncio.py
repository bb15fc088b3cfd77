"""ringport.django, on asyncio's loop"""

import asyncio

import layers

from . import django_ringport

layers.run = asyncio.run
serve, call = django_ringport.serve, django_ringport.call
