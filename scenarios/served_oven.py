"""A simulated oven, served on the loopback address, on which to try `record` and `run`.

It writes its wiring to rig.toml, and runs until it is stopped. Its temperature follows its valve
through two lags. It notes each value of the valve in valve.txt. While a file named `broken` is in
its folder, its sensor reports a fault.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import itertools
import logging
import math
import random
import socket
import struct
import time
from pathlib import Path

HOST, START, SAFE, NOISE = "127.0.0.1", 50.0, 20.0, 0.1


class Modbus:
    scheme, temp, valve = "modbus", "holding:0:float32", "holding:10:float32"

    async def start(self, port: int) -> None:
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        registers = SimData(0, count=10, values=START, datatype=DataType.FLOAT32)
        self.server = ModbusTcpServer(SimDevice(1, [registers]), address=(HOST, port))
        await self.server.serve_forever(background=True)

    async def exchange(self, temp: float) -> float:
        words = struct.unpack(">2H", struct.pack(">f", temp))
        await self.server.async_setValues(1, 16, 0, list(words))
        words = await self.server.async_getValues(1, 3, 10, 2)
        return struct.unpack(">f", struct.pack(">2H", *words))[0]


class OpcUa:
    scheme, temp, valve = "opc.tcp", "ns=2;s=temp", "ns=2;s=valve"

    async def start(self, port: int) -> None:
        from asyncua import Server, ua

        self.ua, self.server = ua, Server()
        await self.server.init()
        self.server.set_endpoint(f"opc.tcp://{HOST}:{port}")
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await self.server.register_namespace("oven")
        add, kind = self.server.nodes.objects.add_variable, ua.VariantType.Float
        self.sensor = await add(self.temp, "2:temp", START, kind)
        self.actuator = await add(self.valve, "2:valve", START, kind)
        await self.actuator.set_writable()
        await self.server.start()

    async def exchange(self, temp: float) -> float:
        ua, is_bad = self.ua, math.isnan(temp)
        status = ua.StatusCode(ua.StatusCodes.BadSensorFailure if is_bad else ua.StatusCodes.Good)
        value = ua.Variant(START if is_bad else temp, ua.VariantType.Float)
        await self.server.write_attribute_value(self.sensor.nodeid, ua.DataValue(value, status))
        return await self.actuator.read_value()


class Mqtt:
    scheme, temp, valve = "mqtt", "oven/temp", "oven/valve"

    async def start(self, port: int) -> None:
        from amqtt.broker import Broker
        from paho.mqtt.client import CallbackAPIVersion, Client

        anyone = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listeners = {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}}
        self.broker = Broker({"listeners": listeners, "plugins": anyone})
        await self.broker.start()
        self.opening, self.client = START, Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda *_: self.client.subscribe(self.valve)
        self.client.on_message = lambda _, __, sent: setattr(self, "opening", float(sent.payload))
        self.client.connect(HOST, port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.loop_start()

    async def exchange(self, temp: float) -> float:
        # A broken sensor falls silent, and leaves its last message retained.
        if not math.isnan(temp):
            self.client.publish(self.temp, temp, retain=True)
        self.client.publish(f"{self.valve}/state", self.opening, retain=True)
        return self.opening


SERVERS = {"modbus": Modbus, "opcua": OpcUa, "mqtt": Mqtt}


async def serve(protocol: str, port: int, period: float, folder: Path) -> None:
    server = SERVERS[protocol]()
    await server.start(port)
    wiring = (
        f'url = "{server.scheme}://{HOST}:{port}"\nperiod = {period}\n\n'
        f'[outputs.temp]\naddress = "{server.temp}"\n\n'
        f'[inputs.valve]\naddress = "{server.valve}"\nsafe = {SAFE}\n'
    ) + f'readback = "{server.valve}/state"\n' * (protocol == "mqtt")
    (folder / "rig.toml").write_text(wiring)
    print(f"Serving the oven. Its wiring is in {folder / 'rig.toml'}.", flush=True)
    # It takes two steps in each period, so that it is never in step with a client.
    wall = temp = valve = START
    begun, noise = time.monotonic(), random.Random(0)
    with open(folder / "valve.txt", "a", buffering=1) as noted:
        for step in itertools.count(1):
            wall += 0.05 * (valve - wall)
            temp += 0.15 * (wall - temp)
            sensed = math.nan if (folder / "broken").exists() else noise.gauss(temp, NOISE)
            if (opening := await server.exchange(sensed)) != valve:
                print(valve := opening, file=noted)
            await asyncio.sleep(begun + step * period / 2 - time.monotonic())


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("protocol", nargs="?", default="modbus", choices=SERVERS)
    parser.add_argument("--port", type=int, help="default: a free one")
    parser.add_argument("--period", type=float, default=0.05, help="in seconds")
    parser.add_argument("--folder", type=Path, default=Path())
    given = parser.parse_args()
    logging.disable(logging.ERROR)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve(given.protocol, given.port or free_port(), given.period, given.folder))
