import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import ddinv_opt as dd
from ddinv_opt.problem.design import Options
from oracle import exact

PACKAGE = Path(dd.__file__).parent


def test_each_public_name_loads_and_the_help_does_not_load_cvxpy():
    assert [getattr(dd, name).__name__ for name in dd.__all__] == dd.__all__
    code = "import sys, ddinv_opt.cli; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_plot_shows_the_plan(tmp_path):
    pyplot.close("all")  # The manual's examples leave theirs open.
    plan = dd.Tracker(exact("example1"), 1, input_set=dd.Box(-1, 1)).solve([1, 2])
    figure = plan.plot()
    assert np.array_equal(figure.axes[1].lines[1].get_ydata(), plan.y[:, 1])
    assert pyplot.get_fignums() == [figure.number]
    pyplot.close(figure)
    plan.plot(tmp_path / "plan.pdf")
    exact("example1").report().plot(tmp_path / "report.pdf")
    assert not pyplot.get_fignums() and len(list(tmp_path.iterdir())) == 2


def test_each_shared_option_has_one_default():
    shared = inspect.signature(Options).parameters
    for entry in (dd.Tracker, dd.feedforward):
        own = inspect.signature(entry).parameters
        assert {name: own[name].default for name in shared} == vars(Options())


def imports(for_types=True):
    """Return each module's imports from the package, also those inside functions.

    Those `for_types` are never run.
    """
    found = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        tree = ast.parse(path.read_text())
        if not for_types:
            tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        nodes = [n for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)]
        found[parts] = {
            (*parts[: -node.level], *(node.module or alias.name).split("."))
            for node in nodes
            for alias in node.names
            if node.level
        }
    return found


def test_imports_point_down_the_table_of_the_architecture_and_form_no_circle():
    rooms = re.findall(r"^\| `(\w+)/`", (PACKAGE.parent / "docs/architecture.md").read_text(), re.M)
    graph = imports()
    assert set(rooms) == {parts[0] for parts in graph if len(parts) > 1}
    upward = [
        (source, target)
        for source, targets in graph.items()
        for target in targets
        if {source[0], target[0]} <= set(rooms) and rooms.index(target[0]) < rooms.index(source[0])
    ]
    assert upward == []
    # A model and its plant name each other's types.
    graph = imports(for_types=False)
    inside = {source: {t for t in targets if len(t) > 1} for source, targets in graph.items()}
    assert len(list(TopologicalSorter(inside).static_order())) >= len(graph)


def test_one_name_is_one_class():
    texts = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class (\w+)", texts, re.M))
    assert [name for name, count in counts.items() if count > 1] == []
