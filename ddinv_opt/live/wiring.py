"""The wiring file, which says where the plant is and at which address each channel lies."""

from __future__ import annotations

import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ..atomic import PathLike
from ..errors import DataError

DEFAULT_PATIENCE = 50
LARGEST_FILE = 1 << 20
HEARTBEAT = "heartbeat"
# Each scheme's protocol and usual port.
SCHEMES = {
    "modbus": ("modbus", 502),
    "modbus+tls": ("modbus", 802),
    "opc.tcp": ("opcua", 4840),
    "mqtt": ("mqtt", 1883),
    "mqtts": ("mqtt", 8883),
}
_WORDS, _NUMBER, _WHOLE, _TABLE = "text in quotes", "a finite number", "a whole number", "a table"
_FILES = ("server_certificate", "certificate", "private_key")
_TOP = {
    **dict.fromkeys(("url", "heartbeat", "word_order", "user", "password_env", *_FILES), _WORDS),
    **dict.fromkeys(("period", "timeout", "stale"), _NUMBER),
    **dict.fromkeys(("patience", "unit"), _WHOLE),
    **dict.fromkeys(("inputs", "outputs"), _TABLE),
}
_CHANNEL = {"address": _WORDS, "scale": _NUMBER, "offset": _NUMBER, "word_order": _WORDS}
_KEYS = {
    "outputs": {**_CHANNEL, "set_point": _WORDS},
    "inputs": {**_CHANNEL, "safe": _NUMBER, "manual": _WORDS, "readback": _WORDS},
}


@dataclass(frozen=True)
class Address:
    """One number on the plant. Its value is `scale` times what is at the address, plus `offset`.

    `key` is its place in the wiring file. A `measured` value goes stale, while a setting stands
    until it is changed.
    """

    key: str
    address: str
    scale: float = 1.0
    offset: float = 0.0
    low_word_first: bool = False
    measured: bool = False

    def refused(self, reason: str) -> DataError:
        return DataError(f"{self.key} is {self.address!r}: {reason}")


@dataclass(frozen=True)
class Wiring:
    """A checked wiring file. `reads` and `writes` have the points by the names of their values."""

    url: str
    period: float
    timeout: float
    stale: float
    patience: int
    unit: int
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    reads: dict[str, Address]
    writes: dict[str, Address]
    safe: dict[str, float]
    user: str | None
    password_env: str | None
    server_certificate: str | None
    certificate: str | None
    private_key: str | None

    @property
    def scheme(self) -> str:
        return urlsplit(self.url).scheme

    @property
    def server(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or SCHEMES[parts.scheme][1]

    def password(self) -> str | None:
        if self.password_env is None:
            return None
        if self.password_env not in os.environ:
            raise DataError("password_env must name an environment variable that is set.")
        return os.environ[self.password_env]


def set_point_name(output: str) -> str:
    return f"{output}_reference"


def switch_name(input_name: str) -> str:
    return f"{input_name}_manual"


def read_wiring(path: PathLike) -> Wiring:
    """Read a wiring file. An error names the key that is wrong."""
    try:
        if not Path(path).is_file() or os.path.getsize(path) > LARGEST_FILE:
            raise DataError("there is no such file of at most 1 MB.")
        return _wiring(tomllib.loads(Path(path).read_text("utf-8-sig")), Path(path).parent)
    except (OSError, ValueError, RecursionError) as error:
        reason = "it is not UTF-8 text." if isinstance(error, UnicodeError) else error
        raise DataError(f"Cannot use the wiring file {path}: {reason}") from None


def _wiring(table: dict[str, Any], folder: Path) -> Wiring:
    _check_keys(table, _TOP, "", ("url", "period", "inputs"))
    _check_url(table["url"])
    for key in ("period", "timeout", "stale", "patience"):
        if table.get(key, 1) <= 0:
            raise DataError(f"{key} is {table[key]}; give a number above zero.")
    if not 0 <= table.get("unit", 1) <= 255:
        raise DataError(f"unit is {table['unit']}; give a number from 0 to 255.")
    files = {key: str(folder / table[key]) if key in table else None for key in _FILES}
    for key, file in files.items():
        if file is not None and not os.path.isfile(file):
            raise DataError(f"{key} is {table[key]!r}, and there is no such file.")
    if ("certificate" in table) != ("private_key" in table):
        raise DataError("certificate and private_key go together. Give both.")
    reads, writes = _points(table)
    period = float(table["period"])
    return Wiring(
        table["url"],
        period,
        table.get("timeout", min(max(period / 2, 0.25), 3.0)),
        table.get("stale", 2 * period),
        table.get("patience", DEFAULT_PATIENCE),
        table.get("unit", 1),
        tuple(table["inputs"]),
        tuple(table.get("outputs", ())),
        reads,
        writes,
        {name: float(keys["safe"]) for name, keys in table["inputs"].items() if "safe" in keys},
        table.get("user"),
        table.get("password_env"),
        **files,
    )


def _points(table: dict[str, Any]) -> tuple[dict[str, Address], dict[str, Address]]:
    """Return the points that are read, and those that may be written."""
    reads: list[tuple[str, Address]] = []
    writes: list[tuple[str, Address]] = []
    for kind, allowed in _KEYS.items():
        for name, keys in table.get(kind, {}).items():
            place = f"{kind}.{name}."
            if not isinstance(keys, dict):
                raise DataError(f"{kind}.{name} must be a table, with an address in it.")
            _check_keys(keys, allowed, place, ("address",))
            if keys.get("scale", 1) == 0:
                raise DataError(f"{place}scale is 0; give the value of one count.")
            low_first = _low_word_first(keys if "word_order" in keys else table, place)
            form = (keys.get("scale", 1.0), keys.get("offset", 0.0), low_first)
            source = "readback" if "readback" in keys else "address"
            reads.append((name, Address(place + source, keys[source], *form, kind == "outputs")))
            if kind == "inputs":
                writes.append((name, Address(place + "address", keys["address"], *form)))
            if "set_point" in keys:
                set_point = Address(place + "set_point", keys["set_point"], *form)
                reads.append((set_point_name(name), set_point))
            if "manual" in keys:
                switch = Address(place + "manual", keys["manual"], low_word_first=low_first)
                reads.append((switch_name(name), switch))
    if HEARTBEAT in table:
        beat = Address(HEARTBEAT, table[HEARTBEAT], low_word_first=_low_word_first(table, ""))
        reads.append((HEARTBEAT, beat))
        writes.append((HEARTBEAT, beat))
    names = ["time", *(name for name, _ in reads)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"the name {twice[0]!r} is taken. Give each channel a name of its own.")
    for name, point in writes:
        for other_name, other in reads + writes:
            if other_name != name and other.address == point.address:
                raise point.refused(f"{other.key} has that address too.")
    return dict(reads), dict(writes)


def _low_word_first(keys: Mapping[str, Any], place: str) -> bool:
    if (order := keys.get("word_order", "high")) not in ("high", "low"):
        raise DataError(f'word_order is {order!r} for {place[:-1]}; give "high" or "low".')
    return bool(order == "low")


def _check_url(url: str) -> None:
    # The text is never repeated in an error, as it may hold a password.
    if "@" in url:
        raise DataError("url holds a login. Give it as user and password_env instead.")
    try:
        parts = urlsplit(url)
        sound = parts.scheme in SCHEMES and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound:
        raise DataError(f"url must be SCHEME://HOST:PORT, with a scheme from {list(SCHEMES)}.")


def _check_keys(
    table: Mapping[str, Any], allowed: Mapping[str, str], place: str, needed: tuple[str, ...]
) -> None:
    for key, value in table.items():
        if key not in allowed:
            near = get_close_matches(key, allowed, 1)
            advice = f"Did you mean {near[0]}?" if near else f"The keys are {sorted(allowed)}."
            raise DataError(f"{place}{key} is not a key. {advice}")
        sound = {
            _WORDS: isinstance(value, str) and bool(value.strip()),
            _NUMBER: type(value) in (int, float) and abs(value) < 1e300 and math.isfinite(value),
            _WHOLE: type(value) is int,
            _TABLE: isinstance(value, dict) and bool(value),
        }
        if not sound[allowed[key]]:
            raise DataError(f"{place}{key} must be {allowed[key]}.")
    for key in needed:
        if key not in table:
            raise DataError(f"{place}{key} is missing.")
