import os
from collections import Counter

# The matrices are small: threads only slow the workers down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--sweeps", action="store_true", help="run every case of the long sweeps")


def pytest_collection_modifyitems(config, items):
    """Without --sweeps, keep only every n-th case of a `sweep(every=n)`, and no bare `sweep`."""
    seen, kept, left = Counter(), [], []
    for item in items:
        sweep = None if config.getoption("sweeps") else item.get_closest_marker("sweep")
        every = sweep.kwargs.get("every") if sweep else 1
        test = item.nodeid.partition("[")[0]
        (kept if every and seen[test] % every == 0 else left).append(item)
        seen[test] += 1
    config.hook.pytest_deselected(items=left)
    items[:] = kept


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch):
    """Compile without optimising, but for the manual's examples, which run as a user's would."""
    if request.path.name != "test_docs.py":
        monkeypatch.setenv("CC", "gcc -O0")
