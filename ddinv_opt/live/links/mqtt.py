"""MQTT, through paho-mqtt."""

from __future__ import annotations

import json
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..wiring import HEARTBEAT, Address, Wiring
from .protocol import refuse_certificates, require_library, tls_context

HANDSHAKE_TIMEOUTS = 8
SWITCH_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
# At the start, a topic gets this many seconds to show a first message, or this many periods.
FIRST_SECONDS, FIRST_PERIODS = 3.0, 3


class MqttClient:
    """Keeps the last message of each topic. An address is a topic, or TOPIC#FIELD for JSON.

    Commands go at QoS 0, unretained and in a clean session, so none is ever delivered again.
    """

    def __init__(self, wiring: Wiring) -> None:
        require_library("paho", "paho-mqtt", "mqtt")
        for point in (*wiring.reads.values(), *wiring.writes.values()):
            if not _topic(point) or "+" in _topic(point) or point.address.endswith("#"):
                raise point.refused("give one topic without wildcards, or TOPIC#FIELD for JSON.")
        self._wiring, self._password = wiring, wiring.password()
        self._tls = tls_context(wiring) if wiring.scheme == "mqtts" else None
        if self._tls is None:
            refuse_certificates(wiring, "mqtts")
        self._latest: dict[str, tuple[bytes, float]] = {}
        self._client: Any = None

    def open(self) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        wiring, answered, refusals = self._wiring, threading.Event(), []
        topics = sorted({_topic(point) for point in wiring.reads.values()})

        def on_connect(client: Any, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
            if reason.is_failure:
                refusals.append(str(reason))
                answered.set()
            else:
                client.subscribe([(topic, 0) for topic in topics])

        def on_subscribe(_client: Any, _data: Any, _id: int, reasons: Any, _more: Any) -> None:
            refusals.extend(t for t, r in zip(topics, reasons, strict=False) if r.is_failure)
            answered.set()

        self._client = client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_connect, client.on_subscribe = on_connect, on_subscribe
        client.on_message, client.connect_timeout = self._keep, wiring.timeout
        if wiring.user is not None:
            client.username_pw_set(wiring.user, self._password)
        if self._tls is not None:
            client.tls_set_context(self._tls)
        client.connect(*wiring.server, keepalive=5)
        client.loop_start()
        if not answered.wait(HANDSHAKE_TIMEOUTS * wiring.timeout):
            raise ConnectionError("the broker does not answer")
        if refusals:
            raise ConnectionError(f"the broker refuses: {', '.join(refusals)}")

    def _keep(self, _client: Any, _data: Any, message: Any) -> None:
        # A retained message may be of any age.
        self._latest[message.topic] = (
            message.payload,
            -np.inf if message.retain else time.monotonic(),
        )

    def close(self) -> None:
        if self._client is not None:
            self._client.disconnect()
            self._client.loop_stop()
            self._client = None

    def _require_connection(self) -> None:
        if not self._client.is_connected():
            raise ConnectionError("the connection to the broker is closed")

    def read(self, points: Sequence[Address]) -> list[float]:
        self._require_connection()
        oldest, values = time.monotonic() - self._wiring.stale, []
        for point in points:
            payload, arrived = self._latest.get(_topic(point), (b"", -np.inf))
            values.append(
                np.nan if point.measured and arrived < oldest else _number(point, payload)
            )
        return values

    def write(self, values: Mapping[Address, float]) -> None:
        self._require_connection()
        for point, value in values.items():
            field = point.address.partition("#")[2]
            number = int(value) if value == int(value) else value
            sent = self._client.publish(
                _topic(point), json.dumps({field: number} if field else number)
            )
            try:
                sent.wait_for_publish(self._wiring.timeout)
                if not sent.is_published():
                    raise TimeoutError("the broker takes no message")
            except (RuntimeError, ValueError) as error:
                raise ConnectionError(str(error)) from None

    def check(self, point: Address, written: bool) -> None:
        # A topic that is only written exists once a message is sent to it.
        if point.key == HEARTBEAT or point not in self._wiring.reads.values():
            return
        wait = max(FIRST_SECONDS, FIRST_PERIODS * self._wiring.period, self._wiring.stale)
        end = time.monotonic() + wait
        while _topic(point) not in self._latest:
            if time.monotonic() > end:
                raise point.refused(f"no message came on that topic within {wait:g} s.")
            time.sleep(0.005)

    def number_type(self, point: Address) -> np.dtype:
        return np.dtype(float)


def _topic(point: Address) -> str:
    return point.address.partition("#")[0]


def _number(point: Address, payload: bytes) -> float:
    field = point.address.partition("#")[2]
    try:
        text = str(json.loads(payload)[field]) if field else payload.decode()
        word = text.strip().strip('"').lower()
        return SWITCH_WORDS[word] if word in SWITCH_WORDS else float(word)
    except (ValueError, LookupError, TypeError, RecursionError):
        return np.nan
