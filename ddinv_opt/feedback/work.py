"""A long computation that a loop does in bounded pieces, one in each step."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, Generic, TypeAlias, TypeVar

Result = TypeVar("Result")
# A generator that yields the operations which it has done since its last pause.
Work: TypeAlias = Generator[int, None, Result]

# The operations that one step spends on it: a few milliseconds.
PER_STEP = 10_000_000


class Job(Generic[Result]):
    """Runs `make(*arguments)` piece by piece. A copy starts again, and catches up at once."""

    def __init__(self, make: Callable[..., Work[Result]], *arguments: Any) -> None:
        self._make, self._arguments, self._pieces = make, arguments, 0
        self._work: Work[Result] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_work": None}

    def advance(self) -> Result | None:
        """Do one step's work. Return the result once there is one."""
        if self._work is None:
            self._work = self._make(*self._arguments)
            for _ in range(self._pieces):
                next(self._work)
        done = 0
        try:
            while done < PER_STEP:
                done, self._pieces = done + next(self._work), self._pieces + 1
        except StopIteration as end:
            return end.value
        return None
