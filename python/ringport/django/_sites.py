"""Noticing that two sites share a private broker, or that one site has two.

Each process that uses a private broker keeps a *record* beside the sockets, under a shared lock. It
says which broker and prefix its site uses, with digests of the site's secret keys and database.
"""
# mypy: disable-error-code=import-untyped

import contextlib
import dataclasses
import fcntl
import hashlib
import hmac
import json
import os
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from .._errors import printable

# Seconds after its last process began for which a record counts without one. A message lives as long.
_RECENT = 60
# Seconds after which an unused record is removed.
_STALE = 86400

# The records of this process or a parent, and which of those has locked each until it ends.
_held: dict[Path, int] = {}


@dataclasses.dataclass(frozen=True)
class Conflict:
    id: str
    """That of the system check."""
    text: str
    cure: str


@dataclasses.dataclass(frozen=True)
class Record:
    name: str
    """The settings module or the program, for people."""
    keys: list[str]
    """Digests of SECRET_KEY and of its fallbacks."""
    database: str
    """A digest of where the database is. Without one, a key or a module, of the program's folder."""
    address: str
    prefix: str
    aliases: list[str]

    @classmethod
    def of_this_site(cls, address: str, broker: str | None, prefix: str) -> Self | None:
        """`None` in a program that has no Django settings."""
        try:
            database = settings.DATABASES.get("default", {})
        except (ImproperlyConfigured, ImportError):
            return None
        keys = []
        with contextlib.suppress(ImproperlyConfigured):
            secrets = [settings.SECRET_KEY, *getattr(settings, "SECRET_KEY_FALLBACKS", ())]
            keys = [
                _digest(key if isinstance(key, bytes) else str(key).encode()) for key in secrets
            ]
        program = os.path.realpath(getattr(sys.modules.get("__main__"), "__file__", None) or "-")
        module = getattr(settings, "SETTINGS_MODULE", None)
        place = _place_of(database) or ([] if keys or module else [os.path.dirname(program)])
        aliases = [alias for alias, it in _targets() if it == (None, broker, prefix)]
        return cls(module or program, keys, _digest(repr(place).encode()), address, prefix, aliases)

    def is_same_site(self, other: Self) -> bool:
        shares_key = self.keys == other.keys or not set(self.keys).isdisjoint(other.keys)
        return shares_key and self.database == other.database

    def conflicts(self) -> list[Conflict]:
        """What is wrong between this record and those of other processes."""
        found = (self._conflict_with(other) for other in _live_records(self._folder()))
        return list(dict.fromkeys(conflict for conflict in found if conflict is not None))

    def hold(self) -> None:
        """Shows this record to other processes, for as long as this one lives."""
        text = json.dumps(dataclasses.asdict(self)).encode()
        path = self._folder() / hashlib.sha256(text).hexdigest()[:32]
        with contextlib.suppress(OSError):  # The broker's start reports a folder that is of no use.
            path.parent.parent.mkdir(0o700, parents=True, exist_ok=True)
            path.parent.mkdir(0o700, exist_ok=True)
            if _held.get(path) == os.getpid():
                return
            descriptor, _held[path] = os.open(path, os.O_RDWR | os.O_CREAT, 0o600), os.getpid()
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            os.pwrite(descriptor, text, 0)

    def _folder(self) -> Path:
        return Path(self.address).with_name(".django-sites")

    def _conflict_with(self, other: Self) -> Conflict | None:
        if other.prefix != self.prefix:
            return None
        names = f"{printable(self.name)} and {printable(other.name)}"
        if other.address == self.address and not self.is_same_site(other):
            place = "database" if self.keys or other.keys else "database or folder"
            difference = "SECRET_KEY" if self.database == other.database else place
            return Conflict(
                "ringport.W002",
                f"{names} differ in their {difference}, yet share the private broker {self.address} "
                f"and the prefix {self.prefix!r}, so each gets the other's messages",
                "give each site a `prefix` or a `broker` of its own in the layer's CONFIG",
            )
        shares_alias = not set(self.aliases).isdisjoint(other.aliases)
        if (
            other.address != self.address
            and shares_alias
            and self.keys
            and self.is_same_site(other)
        ):
            return Conflict(
                "ringport.W003",
                f"{names} have one SECRET_KEY and database, yet use the private brokers {self.address} "
                f"and {printable(other.address)}, so they do not hear each other",
                "give both the same `broker` in the layer's CONFIG, or else a `prefix` each",
            )
        return None


def configs() -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The alias and the CONFIG of each of ringport's layers in the settings."""
    for alias, layer in getattr(settings, "CHANNEL_LAYERS", {}).items():
        with contextlib.suppress(ImportError, KeyError, TypeError):  # Channels reports these.
            if getattr(import_string(layer["BACKEND"]), "_is_ringport", False):
                yield alias, layer.get("CONFIG", {})


def alias_conflicts() -> list[Conflict]:
    """The aliases that are one layer under several names."""
    aliases: dict[str, list[str]] = {}
    for alias, target in _targets():
        aliases.setdefault(repr(target), []).append(repr(alias))
    return [
        Conflict(
            "ringport.W001",
            f"the channel layers {' and '.join(names)} have one broker and prefix, so each gets the "
            "other's messages",
            "give each a `prefix` of its own in its CONFIG",
        )
        for names in aliases.values()
        if len(names) > 1
    ]


def _targets() -> Iterator[tuple[str, tuple[object, object, object]]]:
    for alias, config in configs():
        address = None if config.get("address") is None else str(config["address"])
        yield alias, (address, config.get("broker"), config.get("prefix", "asgi"))


def _digest(secret: bytes) -> str:
    return hmac.new(secret, b"ringport.django site", "sha256").hexdigest()[:32]


def _place_of(database: Mapping[str, Any]) -> list[str]:
    name = str(database.get("NAME") or "")
    if "sqlite" in database.get("ENGINE", "") and not name.startswith((":", "file:")):
        name = os.path.realpath(name)
    parts = [name, str(database.get("HOST") or ""), str(database.get("PORT") or "")]
    return parts if any(parts) else []


def _live_records(folder: Path) -> Iterator[Record]:
    paths = []
    with contextlib.suppress(OSError):
        paths = list(folder.iterdir())
    for path in paths:
        # A record that cannot be read is still being written.
        with contextlib.suppress(OSError, ValueError, TypeError), open(path, "rb") as file:
            if path not in _held and _is_live(path, file.fileno()):
                yield Record(**json.load(file))


def _is_live(path: Path, descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    try:
        age = time.time() - os.fstat(descriptor).st_mtime
        if age > _STALE:
            path.unlink()
        return age < _RECENT
    finally:
        # Closing is not enough, since a child that was forked meanwhile shares the lock.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
