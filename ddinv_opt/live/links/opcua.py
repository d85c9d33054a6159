"""OPC UA, through asyncua."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ..wiring import Address, Wiring
from .protocol import require_library

# The built-in number types, by their identifiers in OPC 10000-6, table 1.
TYPES = dict(enumerate(("?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"), 1))
# A handshake takes several round trips, and more with keys.
HANDSHAKE_TIMEOUTS = 8
# The bit of a node's access level that allows a write.
WRITABLE = 2


class OpcUaClient:
    """Runs the library's event loop in a thread, which keeps the session alive between reads."""

    def __init__(self, wiring: Wiring) -> None:
        require_library("asyncua", "asyncua", "opcua")
        from asyncua import ua

        if bool(wiring.certificate) != bool(wiring.server_certificate):
            raise DataError(
                "Signing needs certificate, private_key and server_certificate, which is the only "
                "one that the server is trusted with. Give all three."
            )
        self._ua, self._wiring, self._password = ua, wiring, wiring.password()
        self._nodes: dict[Address, Any] = {}
        self._types: dict[Address, Any] = {}
        for point in (*wiring.reads.values(), *wiring.writes.values()):
            try:
                self._nodes[point] = ua.NodeId.from_string(point.address)
            except (ua.UaError, ValueError):
                raise point.refused('give a node, such as "ns=2;s=temp" or "ns=3;i=7".') from None
        self._client: Any = None
        self._loop: asyncio.AbstractEventLoop | None = None

    def _wait(self, request: Coroutine[Any, Any, Any], timeouts: int = 1) -> Any:
        assert self._loop is not None
        limited = asyncio.wait_for(request, timeouts * self._wiring.timeout)
        try:
            return asyncio.run_coroutine_threadsafe(limited, self._loop).result()
        # The library raises many kinds, and plain Exception among them.
        except (Exception, asyncio.CancelledError) as error:
            raise ConnectionError(str(error) or "no answer in time") from None

    def open(self) -> None:
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=_serve, args=(self._loop,), daemon=True).start()
        self._wait(self._connect(), HANDSHAKE_TIMEOUTS)

    async def _connect(self) -> None:
        from asyncua import Client
        from asyncua.crypto import security_policies

        wiring = self._wiring
        self._client = client = Client(wiring.url, timeout=HANDSHAKE_TIMEOUTS * wiring.timeout)
        if wiring.user is not None:
            client.set_user(wiring.user)
        if self._password is not None:
            client.set_password(self._password)
        if wiring.certificate and wiring.private_key:
            client.application_uri = (
                await _application(wiring.certificate) or client.application_uri
            )
            await client.set_security(
                security_policies.SecurityPolicyBasic256Sha256,
                wiring.certificate,
                wiring.private_key,
                server_certificate=wiring.server_certificate,
            )
        await client.connect()

    def close(self) -> None:
        if self._loop is None:
            return
        if self._client is not None:
            with contextlib.suppress(OSError):
                self._wait(self._client.disconnect())
            self._loop.call_soon_threadsafe(self._client.disconnect_socket)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._loop = self._client = None

    def _attributes(self, points: Sequence[Address], name: str) -> list[Any]:
        nodes = [self._nodes[point] for point in points]
        # Unlike read_values, this keeps the status codes.
        request = self._client.uaclient.read_attributes(nodes, self._ua.AttributeIds[name])
        return list(self._wait(request))

    def read(self, points: Sequence[Address]) -> list[float]:
        return [_number(item) for item in self._attributes(points, "Value")]

    def write(self, values: Mapping[Address, float]) -> None:
        if not values:
            return
        ua = self._ua
        # Some servers refuse a timestamp, or another type than the node's own.
        items = [
            ua.DataValue(ua.Variant(self.number_type(point).type(value).item(), self._types[point]))
            for point, value in values.items()
        ]
        nodes = [self._nodes[point] for point in values]
        codes = self._wait(self._client.uaclient.write_attributes(nodes, items))
        for point, code in zip(values, codes, strict=True):
            if not code.is_good():
                raise OSError(f"the server refused a write to {point.address}: {code.name}")

    def check(self, point: Address, written: bool) -> None:
        (kind,) = self._attributes([point], "DataType")
        if not kind.StatusCode.is_good():
            raise point.refused(f"the server answers {kind.StatusCode.name}.")
        (item,) = self._attributes([point], "Value")
        declared = kind.Value.Value
        if declared.NamespaceIndex == 0 and declared.Identifier in TYPES:
            self._types[point] = self._ua.VariantType(declared.Identifier)
        elif item.Value is not None and item.Value.VariantType.value in TYPES:
            self._types[point] = item.Value.VariantType
        if point not in self._types or (item.Value is not None and item.Value.is_array):
            raise point.refused("the node does not hold a single number.")
        if written and not self._attributes([point], "UserAccessLevel")[0].Value.Value & WRITABLE:
            raise point.refused("this user may not write to the node.")

    def number_type(self, point: Address) -> np.dtype:
        return np.dtype(TYPES[self._types[point].value])


def _number(item: Any) -> float:
    """Return a node's number, or NaN if its status is bad or uncertain."""
    value = None if item.Value is None else item.Value.Value
    return float(value) if item.StatusCode.is_good() and isinstance(value, int | float) else np.nan


async def _application(certificate: str) -> str | None:
    """Return the application's URI in a certificate. A server expects the client to give it."""
    from asyncua.crypto import uacrypto
    from cryptography import x509

    for extension in (await uacrypto.load_certificate(Path(certificate))).extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            return next(
                iter(extension.value.get_values_for_type(x509.UniformResourceIdentifier)), None
            )
    return None


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    """Run an event loop until it is stopped, and then end what it left."""
    asyncio.set_event_loop(loop)
    loop.run_forever()
    for task in (tasks := asyncio.all_tasks(loop)):
        task.cancel()
    loop.run_until_complete(asyncio.gather(asyncio.sleep(0), *tasks, return_exceptions=True))
    loop.close()
