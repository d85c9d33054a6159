"""Pacing samples without drift."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A wait is cut into pieces of this many seconds, so that a request to stop is soon heard.
LONGEST_SLEEP = 0.05
# A sample whose reading would be later than this share of a period is lost.
LATEST_READING = 0.5


class Pacer:
    """Sample k is due k periods after the start, on the monotonic clock.

    Its stamp is in seconds since 1970. With `earlier`, the last stamp of a journal, the stamps
    stay on that journal's grid and after its end.
    """

    def __init__(self, period: float, earlier: float | None = None) -> None:
        self.period, self.stopped = period, False
        now, self.first_stamp = time.monotonic(), time.time()
        self._start, self.gap = now, math.inf
        if earlier is not None:
            periods = math.ceil((self.first_stamp - earlier) / period)
            stamp = earlier + max(periods, 1) * period
            self._start += min(stamp - self.first_stamp, period)
            # A journal from the future says nothing of how long ago it ended.
            self.first_stamp, self.gap = stamp, periods - 1 if periods > 0 else math.inf

    def stamp(self, sample: int) -> float:
        return round(self.first_stamp + sample * self.period, 6)

    def lateness(self, sample: int) -> float:
        """Return how many periods ago a sample was due."""
        return (time.monotonic() - self._start) / self.period - sample

    def wait(self, sample: int) -> bool:
        """Wait for a sample, and return whether there is still time to read it."""
        while not self.stopped and (left := -self.lateness(sample) * self.period) > 0:
            time.sleep(min(left, LONGEST_SLEEP))
        return self.lateness(sample) < LATEST_READING

    @contextmanager
    def stopped_by_signals(self) -> Iterator[None]:
        """Let SIGINT, SIGTERM and SIGHUP set `stopped`, so that none cuts a write short."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
        before = {name: signal.getsignal(getattr(signal, name)) for name in names}
        if before.get("SIGHUP") == signal.SIG_IGN:  # As under nohup.
            del before["SIGHUP"]
        for name in before:
            signal.signal(getattr(signal, name), lambda *_: setattr(self, "stopped", True))
        try:
            yield
        finally:
            for name, handler in before.items():
                signal.signal(getattr(signal, name), handler or signal.SIG_DFL)
