"""Modbus TCP, through pymodbus."""

from __future__ import annotations

import re
import socket
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ...errors import DataError
from ..wiring import Address, Wiring
from .protocol import refuse_certificates, require_library, tls_context

TYPES = ("int16", "uint16", "int32", "uint32", "float32", "float64")
_ADDRESS = re.compile(
    rf"(holding|input):(\d{{1,5}}):({'|'.join(TYPES)})|(coil|discrete):(\d{{1,5}})(?::bool)?"
)


@cache
def _parsed(point: Address) -> tuple[str, int, np.dtype, int]:
    """Return a point's table, its first number, its type, and how many numbers it takes."""
    if match := _ADDRESS.fullmatch(point.address):
        table, first = match[1] or match[4], int(match[2] or match[5])
        kind = np.dtype(match[3] or bool)
        if first + (count := max(kind.itemsize // 2, 1)) <= 65536:
            return table, first, kind, count
    raise point.refused(
        "give holding:N:TYPE, input:N:TYPE, coil:N or discrete:N, with N from 0 to 65535 and a "
        f"TYPE from {list(TYPES)}."
    )


def _overlap(point: Address, other: Address) -> bool:
    (table, first, _, count), (other_table, start, _, length) = _parsed(point), _parsed(other)
    return table == other_table and first < start + length and start < first + count


class ModbusClient:
    """Asks for each value by itself, since a device may refuse the registers between two."""

    def __init__(self, wiring: Wiring) -> None:
        require_library("pymodbus", "pymodbus", "modbus")
        from pymodbus.client import ModbusTcpClient

        if wiring.user or wiring.password_env:
            raise DataError("Modbus has no login. Leave out user and password_env.")
        for name, other in (*wiring.reads.items(), *wiring.writes.items()):
            _parsed(other)
            for written_name, point in wiring.writes.items():
                if written_name != name and _overlap(point, other):
                    raise point.refused(f"it overlaps {other.key}, which is {other.address!r}.")
        self._wiring, (host, port) = wiring, wiring.server
        self._tls = tls_context(wiring) if wiring.scheme == "modbus+tls" else None
        if self._tls is None:
            refuse_certificates(wiring, "modbus+tls")
        # A request that is tried again would be a late command.
        self._client = ModbusTcpClient(host, port=port, timeout=wiring.timeout, retries=0)

    def open(self) -> None:
        # The socket is made here, as the library would hide why a connection failed.
        line = socket.create_connection(self._wiring.server, self._wiring.timeout)
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls is not None:
            line = self._tls.wrap_socket(line, server_hostname=self._wiring.server[0])
        self._client.socket = line

    def close(self) -> None:
        self._client.close()

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        from pymodbus.exceptions import ModbusException

        # The library would connect again by itself, and without TLS.
        if not self._client.connected:
            raise ConnectionError("the connection is closed")
        try:
            return request(*arguments, device_id=self._wiring.unit, **options)
        except ModbusException as error:
            raise ConnectionError(str(error)) from None

    def _reply(self, point: Address) -> Any:
        table, first, _, count = _parsed(point)
        requests: dict[str, Callable[..., Any]] = {
            "holding": self._client.read_holding_registers,
            "input": self._client.read_input_registers,
            "coil": self._client.read_coils,
            "discrete": self._client.read_discrete_inputs,
        }
        return self._ask(requests[table], first, count=count)

    def read(self, points: Sequence[Address]) -> list[float]:
        return [_number(point, self._reply(point)) for point in points]

    def write(self, values: Mapping[Address, float]) -> None:
        refused = []
        for point, value in values.items():
            table, first, kind, _ = _parsed(point)
            if table == "coil":
                reply = self._ask(self._client.write_coil, first, bool(value))
            else:
                words = np.array([value], kind.newbyteorder(">")).view(">u2").tolist()
                order = -1 if point.low_word_first else 1
                reply = self._ask(self._client.write_registers, first, words[::order])
            refused += [point.address] * reply.isError()
        if refused:
            raise OSError(f"the device refused a write to {', '.join(refused)}")

    def check(self, point: Address, written: bool) -> None:
        if written and _parsed(point)[0] not in ("holding", "coil"):
            raise point.refused("only holding registers and coils can be written.")
        if (reply := self._reply(point)).isError():
            raise point.refused(
                f"the device answers with exception code {reply.exception_code}. Numbers start at "
                "0, so register 40001 is holding:0. Check unit too."
            )

    def number_type(self, point: Address) -> np.dtype:
        return _parsed(point)[2]


def _number(point: Address, reply: Any) -> float:
    _, _, kind, count = _parsed(point)
    if reply.isError():
        return np.nan
    if kind.kind == "b":
        return float(reply.bits[0]) if reply.bits else np.nan
    if len(reply.registers) != count:
        return np.nan
    words = reply.registers[:: -1 if point.low_word_first else 1]
    return float(np.array(words, ">u2").view(kind.newbyteorder(">"))[0])
