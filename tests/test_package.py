import inspect
import subprocess
import sys

import numpy as np
from matplotlib import pyplot

import ddinv_opt as dd
from ddinv_opt.problem.design import Options
from oracle import exact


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
