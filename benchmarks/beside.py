"""Runs one measurement on this checkout, and on another release if one is given."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def beside(baseline: Path | None, job: Callable, *arguments: str) -> Iterator[tuple[str, Any]]:
    """Yield a title's ending and the job's result, which must be made of JSON types."""
    yield "", job(*arguments)
    if baseline is not None:
        code = f"import json, sys, {job.__module__} as m; "
        code += f"print(json.dumps(m.{job.__name__}(*sys.argv[1:])))"
        path = os.pathsep.join([str(Path(__file__).parent.resolve()), os.environ["PYTHONPATH"]])
        # A script given with -c imports from its working directory first.
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments],
            cwd=baseline,
            env={**os.environ, "PYTHONPATH": path},
            stdout=subprocess.PIPE,
            check=True,
        )
        yield ", baseline", json.loads(done.stdout)
