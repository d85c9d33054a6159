"""The same checks against a real server of each protocol, on the loopback address."""

import math
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import ddinv_opt as dd
import served_oven
from oracle import tolerating
from oven import oven_controller

PERIOD = 0.1


class Served:
    def __init__(self, protocol, folder):
        self.folder, self.wiring, port = folder, folder / "rig.toml", served_oven.free_port()
        options = f"{protocol} --port {port} --period {PERIOD} --folder".split()
        self.command = [sys.executable, served_oven.__file__, *options, folder]
        self.start()

    def start(self):
        self.process = subprocess.Popen(self.command, stdout=subprocess.PIPE)
        assert self.process.stdout.readline().startswith(b"Serving")

    def stop(self):
        self.process.kill()
        self.process.communicate()


def until(holds):
    end = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < end
        time.sleep(0.02)


def reads(link, name="temp"):
    return not math.isnan(link.read()[name])


@pytest.mark.parametrize("protocol", served_oven.SERVERS)
def test_a_link_outlives_a_server_that_fails_hangs_and_restarts(protocol, tmp_path):
    served = Served(protocol, tmp_path)
    try:
        wrong = tmp_path / "wrong.toml"
        temp = served_oven.SERVERS[protocol].temp
        wrong.write_text(
            served.wiring.read_text().replace(
                temp, temp.replace("0:", "900:").replace("temp", "tmp")
            )
        )
        with pytest.raises(dd.DataError, match=r"outputs\.temp\.address is"):
            dd.connect(wrong)

        with (
            tolerating("The link to", "A measurement is missing"),
            dd.connect(served.wiring) as link,
        ):
            until(lambda: reads(link))
            run = dd.operate(oven_controller(), link, 60, steps=8, write=True)
            assert run.u.max() > 50 and np.abs(np.diff(run.u[:, 0], prepend=50)).max() < 5.001
            until(lambda: link.read()["valve"] == served_oven.SAFE)

        # The sensor's last message stays retained, and an OPC UA node has a bad status.
        (tmp_path / "broken").touch()
        time.sleep(3 * PERIOD)
        with dd.connect(served.wiring) as link:
            until(lambda: not reads(link))
            assert reads(link, "valve")
            (tmp_path / "broken").unlink()
            until(lambda: reads(link))

            with pytest.warns(dd.DdinvWarning, match="The link to .* failed"):
                served.process.send_signal(signal.SIGSTOP)
                until(lambda: not reads(link))
                served.process.send_signal(signal.SIGCONT)
                until(lambda: reads(link))
                served.stop()
                until(lambda: not reads(link, "valve"))
            with pytest.raises(OSError):
                link.write({"valve": 77})
            served.start()
            until(lambda: reads(link))
            link.write({"valve": 33})
            until(lambda: link.read()["valve"] == 33)
        assert 77 not in np.loadtxt(tmp_path / "valve.txt")
    finally:
        served.stop()
