"""One call that runs beside a loop, in a fresh interpreter.

A thread would take the interpreter's lock from the loop's steps. `multiprocessing` would import the
user's script again, which a plain script or a notebook does not bear. Only this program's own
pickles pass between the two processes.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

_CHILD = (
    "import os, pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "results, sys.stdout = sys.stdout.buffer, sys.stderr; hasattr(os, 'nice') and os.nice(10); "
    "function, arguments = pickle.load(sys.stdin.buffer); pickle.dump(function(*arguments), "
    "results)"
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class BackgroundJob:
    """Starts `function(*arguments)`, `apart` in a process or in a thread. A copy starts anew."""

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], apart: bool
    ) -> None:
        self._call = (function, arguments, apart)
        self._result: Any = None
        self._error = ""
        sent = pickle.dumps(sys.path) + pickle.dumps((function, arguments)) if apart else None
        self._thread = threading.Thread(target=self._run, args=(sent,), daemon=True)
        self._thread.start()

    def __reduce__(self) -> tuple[Any, ...]:
        return BackgroundJob, self._call

    def _run(self, sent: bytes | None) -> None:
        try:
            if sent is None:
                self._result = self._call[0](*self._call[1])
                return
            command, environment = [sys.executable, "-c", _CHILD], os.environ | _ONE_THREAD
            done = subprocess.run(
                command, input=sent, capture_output=True, env=environment, check=False
            )
            if done.returncode:
                lines = done.stderr.decode(errors="replace").splitlines()
                self._error = lines[-1] if lines else f"its process ended with {done.returncode}"
            else:
                self._result = pickle.loads(done.stdout)
        except Exception as error:  # Whatever goes wrong here, the loop must go on.
            self._error = repr(error)

    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def result(self) -> Any:
        """Return what the function returned, or raise a `RuntimeError` with what went wrong."""
        if self._error:
            raise RuntimeError(self._error)
        return self._result
