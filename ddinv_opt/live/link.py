"""A link to a plant: named values in the user's units, over a connection that mends itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..atomic import PathLike
from ..errors import DataError, warn
from .links.modbus import ModbusClient
from .links.mqtt import MqttClient
from .links.opcua import OpcUaClient
from .links.protocol import Client
from .wiring import HEARTBEAT, SCHEMES, Wiring, read_wiring

CLIENTS: dict[str, Callable[[Wiring], Client]] = {
    "modbus": ModbusClient,
    "opcua": OpcUaClient,
    "mqtt": MqttClient,
}
# The heartbeat counts up to this and starts again, so that it fits any type of number.
BEATS = 100


class Link:
    """Reads and writes a plant's channels by name, as a wiring file has them.

    A lost connection is made again at the next read or write.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.period, self.patience = wiring, wiring.period, wiring.patience
        self.safe = dict(wiring.safe)
        self._client: Client = CLIENTS[SCHEMES[wiring.scheme][0]](wiring)
        self._open, self._reported, self._beats = False, False, 0
        self._names = [name for name in wiring.reads if name != HEARTBEAT]
        try:
            self._connect()
            for point in dict.fromkeys((*wiring.reads.values(), *wiring.writes.values())):
                self._client.check(point, written=False)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise DataError(f"url: cannot reach the plant at {wiring.url}: {error}.") from None
            raise

    def __enter__(self) -> Link:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect(self) -> None:
        if not self._open:
            self._client.open()
            self._open = True

    def close(self) -> None:
        """End the connection. Nothing is written."""
        self._open = False
        self._client.close()

    def _drop(self, error: OSError) -> None:
        # An answer that came late would be taken for that to the next request.
        self.close()
        if not self._reported:
            warn(
                f"The link to {self.wiring.url} failed: {error}. It is tried again at each sample."
            )
        self._reported = True

    def read(self) -> dict[str, float]:
        """Return each value by its name. One that cannot be read, or is marked bad, is NaN."""
        points = [self.wiring.reads[name] for name in self._names]
        try:
            self._connect()
            numbers = self._client.read(points)
        except OSError as error:
            self._drop(error)
            numbers = [math.nan] * len(points)
        return {
            name: number * point.scale + point.offset if math.isfinite(number) else math.nan
            for name, point, number in zip(self._names, points, numbers, strict=True)
        }

    def write(self, values: Mapping[str, float]) -> None:
        """Write inputs by name, and then the heartbeat. Raises an `OSError` if that fails."""
        numbers = {}
        for name, value in values.items():
            if name not in self.wiring.inputs or not math.isfinite(value):
                raise DataError(f"Cannot write {value} to {name!r}: give finite values of inputs.")
            numbers[self.wiring.writes[name]] = self._stored(name, value)
        if beat := self.wiring.writes.get(HEARTBEAT):
            self._beats = (self._beats + 1) % BEATS
            is_bit = self._client.number_type(beat).kind == "b"
            numbers[beat] = self._beats % 2 if is_bit else self._beats
        try:
            self._connect()
            self._client.write(numbers)
        except OSError as error:
            self._drop(error)
            raise

    @property
    def connected(self) -> bool:
        """Whether the last read or write got through."""
        return self._open

    def require_writable(self, limits: Mapping[str, tuple[float, float]]) -> None:
        """Raise unless these inputs' addresses can be written, and can hold their limits."""
        names: Collection[str] = [*limits, *[HEARTBEAT] * (HEARTBEAT in self.wiring.writes)]
        try:
            self._connect()
            for name in names:
                self._client.check(self.wiring.writes[name], written=True)
        except OSError as error:
            raise DataError(f"url: cannot reach the plant at {self.wiring.url}: {error}.") from None
        for name, ends in limits.items():
            for value in filter(math.isfinite, (*ends, self.safe.get(name, math.nan))):
                self._stored(name, value)

    def _stored(self, name: str, value: float) -> float:
        """Return the nearest number that an input's address can hold, before the scale."""
        point = self.wiring.writes[name]
        kind, number = self._client.number_type(point), (value - point.offset) / point.scale
        if kind.kind == "f":
            low, high = float(np.finfo(kind).min), float(np.finfo(kind).max)
        else:
            low, high = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
            number = round(number)
        if not low <= number <= high:
            raise point.refused(f"it cannot hold {value:g}. Check the type, scale and offset.")
        return float(kind.type(number))

    def within(self, name: str, value: float, low: float, high: float) -> float:
        """Return the value that the plant gets for `value`, rounded so as to stay within limits."""
        point = self.wiring.writes[name]
        kind, number = self._client.number_type(point), self._stored(name, value)
        step = float(np.spacing(kind.type(abs(number)))) if kind.kind == "f" else 1.0
        slack = 1e-12 * (abs(value) + abs(point.offset))
        for candidate in (number, number - step, number + step):
            if low - slack <= (got := candidate * point.scale + point.offset) <= high + slack:
                return got
        raise point.refused(f"it can hold no value from {low:g} to {high:g}. Check its scale.")


def connect(wiring: PathLike) -> Link:
    """Connect to a plant, and check that every address of its wiring file is there.

    Parameters
    ----------
    wiring : path
        The wiring file, in TOML.

    Returns
    -------
    link
        A context manager, for `operate`. It has `period` in seconds, `read()`, which returns
        {name: value} with NaN for a missing reading, and `write(values)`.

    Raises
    ------
    DataError
        The file is wrong, the plant cannot be reached, or the protocol's library is missing.

    Examples
    --------
    >>> with dd.connect(served_oven()) as link:
    ...     sorted(link.read())
    ['temp', 'valve']
    """
    return Link(read_wiring(wiring))
