"""Long plans beside bare PIQP, and a tracker's set-up beside its Hessian."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable

import numpy as np
import piqp
import scipy.sparse as sp

import ddinv_opt as dd
from loop import duration, table
from plants import PLANTS, Plant
from scale import apart, peak_megabytes

WEIGHT, RATE, OUTPUT = 1e-3, 0.25, 0.6


def _fastest(job: Callable[[], object], runs: int = 2) -> tuple[float, object]:
    times = []
    for _ in range(runs):
        start, result = time.perf_counter(), job()
        times.append(time.perf_counter() - start)
    return min(times), result


def _reference(samples: int, p: int) -> np.ndarray:
    return np.where(np.arange(samples) // 50 % 2, -0.35, 0.7)[:, None] * np.ones(p)


def _bare(plant: Plant, reference: np.ndarray, limited: bool) -> Callable[..., float]:
    """Return what solves the true model's QP, with its matrices ready made, and gives the cost."""
    samples, n, m, out = len(reference), plant.n, plant.m, np.hstack([plant.C, plant.D])
    now, before, u = sp.eye_array(samples), sp.eye_array(samples, k=-1), np.eye(m, n + m, n)
    P = sp.csc_matrix(sp.kron(now, sp.csr_array(out.T @ out + WEIGHT * u.T @ u)))
    x, onward = sp.eye_array(n, n + m), sp.csr_array(np.hstack([plant.A, plant.B]))
    steps = sp.csc_matrix(sp.kron(now, x) - sp.kron(before, onward))
    q, top = -(reference @ out).ravel(), np.tile([np.inf] * n + [1.0] * m, samples)
    rows = (None, None, None)
    if limited:
        G = sp.vstack([sp.kron(now - before, sp.csr_array(u)), sp.kron(now, sp.csr_array(out))])
        bound = np.repeat([RATE, OUTPUT], [samples * m, reference.size])
        rows = (sp.csc_matrix(G), -bound, bound)
    for matrix in (P, steps, *rows[:limited]):
        matrix.eliminate_zeros()

    def solve(tolerance: float | None = None) -> float:
        solver = piqp.SparseSolver()
        if tolerance:
            solver.settings.eps_duality_gap_rel = tolerance
        solver.setup(P, q, steps, np.zeros(samples * n), *rows, -top, top)
        assert solver.solve() == piqp.PIQP_SOLVED
        return 2 * solver.result.info.primal_obj + float(np.sum(reference**2))

    return solve


def _long(name: str, snr_db: float | None, limited: bool, samples: int) -> list[str]:
    warnings.simplefilter("ignore", dd.DdinvWarning)
    plant = PLANTS[name]
    behavior, reference = (
        dd.Behavior(dd.Experiment(*plant.log(400, 0, snr_db))),
        _reference(samples, plant.p),
    )
    options = {"input_set": dd.Box(-1, 1), "input_weight": WEIGHT, "settle": 0}
    if limited:
        options |= {"rate_set": dd.Box(-RATE, RATE), "output_set": dd.Box(-OUTPUT, OUTPUT)}
    ours, plan = _fastest(lambda: dd.feedforward(behavior, reference, **options))
    bare = _bare(plant, plan.reference, limited)
    floor = _fastest(bare)[0]
    error = "-" if snr_db else f"{abs(plan.cost / bare(1e-11) - 1):.0e}"
    case = [name, f"{snr_db} dB" if snr_db else "exact", "all three" if limited else "input"]
    return [*case, f"{samples:,}", duration(ours), f"{ours / floor:.1f}", error]


def _million() -> list[str]:
    behavior = dd.Behavior(dd.Experiment(*PLANTS["four_tank"].log(400)))
    options = {"input_set": dd.Box(-1, 1), "input_weight": WEIGHT}
    seconds = _fastest(lambda: dd.feedforward(behavior, _reference(10**6, 2), **options), 1)[0]
    return ["feedforward, 1,000,000 samples", duration(seconds), "-", f"{peak_megabytes():.0f} MB"]


def _set_up(horizon: int, snr_db: float | None, limited: bool) -> list[str]:
    behavior = dd.Behavior(dd.Experiment(*PLANTS["four_tank"].log(400, 0, snr_db)))
    sets = {"input_set": dd.Box(-1, 1)}
    if limited:
        sets |= {"rate_set": dd.Box(-RATE, RATE), "output_set": dd.Box(-OUTPUT, OUTPUT)}
    seconds, memory = (
        _fastest(lambda: dd.Tracker(behavior, horizon, **sets), 1)[0],
        peak_megabytes(),
    )
    G = np.tril(np.ones((2 * horizon,) * 2))
    floor = _fastest(lambda: np.linalg.cholesky(G.T @ G))[0]
    job = (
        f"Tracker, horizon {horizon:,}"
        + f", {snr_db} dB" * bool(snr_db)
        + ", all three limits" * limited
    )
    return [job, duration(seconds), f"{seconds / floor:.1f}", f"{memory:.0f} MB"]


def long(_options: object) -> None:
    cases = [("four_tank", snr, limited) for snr in (None, 20) for limited in (False, True)]
    cases += [("flexible_transmission", None, False), ("wood_berry", 20, False)]
    header = ("plant", "data", "limits", "samples", "time", "over bare PIQP", "cost error")
    table("Long plans", header, (_long(*case, n) for case in cases for n in (10_000, 100_000)))


def size(_options: object) -> None:
    jobs = [
        (_set_up, 1000, None, False),
        (_set_up, 2000, None, False),
        (_set_up, 2000, 20, True),
        (_million,),
    ]
    header = ("job on four_tank", "time", "over forming and factoring a Hessian", "peak memory")
    table("The largest problems", header, (apart(*job) for job in jobs))
