"""Inputs recovered through random sensors, beside Tikhonov's method at its very best."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import cont2discrete, lfilter

import ddinv_opt as dd
from beside import beside
from loop import table

SENSORS = ("lags", "resonance", "no gain at DC", "unstable zero", "two inputs")
INPUTS = ("smooth", "steps", "hits", "mixed")
COUNT, SAMPLES, UNSCORED = 200, 400, 30


def impulse(kind: str, random: np.random.Generator, samples: int = 1500) -> np.ndarray:
    """Return a sensor's impulse response, `(samples, p, m)`."""
    if kind == "two inputs":
        own = np.array([impulse(SENSORS[k % 2], random, samples)[:, 0, 0] for k in range(4)])
        return own.T.reshape(-1, 2, 2) * [[1, 0.4], [-0.3, 1]]
    slow, fast, speed = random.uniform([4, 0.5, 0.15], [20, 3, 0.7])
    mode = [speed**-2, 2 * random.uniform(0.03, 0.4) / speed, 1]
    top, bottom = {
        "lags": ([1], np.polymul([slow, 1], [fast, 1])),
        "resonance": ([1], mode),
        "no gain at DC": ([slow, 0], np.polymul([slow, 1], [fast, 1])),
        "unstable zero": ([-slow / 3, 1], np.polymul([slow, 1], [fast + 1, 1])),
    }[kind]
    (b,), a, _ = cont2discrete((top, bottom), 1)
    return lfilter(b, a, np.eye(1, samples)[0])[:, None, None]


def passed(response: np.ndarray, u: np.ndarray) -> np.ndarray:
    pairs = np.ndindex(response.shape[1:])
    y = np.zeros((len(u), response.shape[1]))
    for j, i in pairs:
        y[:, j] += np.convolve(u[:, i], response[:, j, i])[: len(u)]
    return y


def signal(kind: str, random: np.random.Generator) -> np.ndarray:
    t, places = np.arange(SAMPLES), random.choice(np.arange(30, SAMPLES - 50, 20), 4, replace=False)
    sizes = random.uniform(0.4, 1, 4) * random.choice([-1, 1], 4)
    if kind == "mixed":
        return signal("smooth", random) + signal(random.choice(["steps", "hits"]), random)
    if kind == "smooth":
        return (
            np.exp(-(((t[:, None] - places) / random.uniform(6, 30, 4)) ** 2))
            @ sizes
            * (1 - np.exp(-((t / 20) ** 2)))
        )
    return ((t[:, None] >= places) if kind == "steps" else 3.0 * (t[:, None] == places)) @ sizes


def tikhonov(response: np.ndarray, y: np.ndarray, u: np.ndarray) -> float:
    """Return the least error of any order and weight, on the true plant."""
    m, best = u.shape[1], np.inf
    G = np.block(
        [
            [toeplitz(response[:SAMPLES, j, i], np.zeros(SAMPLES)) for i in range(m)]
            for j in range(m)
        ]
    )
    for order in range(4):
        sums = np.kron(np.eye(m), np.linalg.matrix_power(np.tri(SAMPLES), order))
        left, values, right = np.linalg.svd(G @ sums)
        weights = np.geomspace(1e-4, 1e5, 46)[:, None] ** 2
        found = (values / (values**2 + weights) * (y.T.ravel() @ left)) @ right @ sums.T
        best = min(best, *(error(own.reshape(m, -1).T, u) for own in found))
    return best


def error(found: np.ndarray, u: np.ndarray) -> float:
    rows = SAMPLES - UNSCORED
    return float(np.linalg.norm(found[:rows] - u[:rows]) / np.linalg.norm(u[:rows]))


def case(seed: int) -> tuple[dd.Behavior, np.ndarray, np.ndarray, np.ndarray]:
    """Return a calibrated sensor, its true response, an input, and the record of it."""
    random = np.random.default_rng([39, seed])
    response = impulse(SENSORS[seed % 5], random)
    m, level = response.shape[2], 10 ** (-random.uniform(20, 50) / 20)
    logged = dd.excitation(dd.Box(-1, 1), inputs=m, samples=1500, hold=2, seed=seed)
    clean = passed(response, logged)
    log = dd.Experiment(
        logged, clean + 0.005 * clean.std(axis=0) * random.standard_normal(clean.shape)
    )
    u = np.column_stack([signal(INPUTS[seed % 4], random) for _ in range(m)])
    y = passed(response, u)
    return dd.Behavior(log), response, u, y + level * y.std() * random.standard_normal(y.shape)


def recovered(first: str, count: str) -> list[list[float]]:
    """Return, for each case, the error over the peer's and the share within the band."""
    warnings.simplefilter("ignore", dd.DdinvWarning)
    rows = []
    for seed in range(int(first), int(first) + int(count)):
        behavior, response, u, y = case(seed)
        inside = 0.0
        if hasattr(dd, "reconstruct"):
            found = dd.reconstruct(behavior, y)
            ours, inside = found.u, np.mean(np.abs(found.u - u[: len(found.u)]) <= found.u_margin)
        else:
            ours = dd.invert(behavior, y)
        rows.append([seed, error(ours, u) / tikhonov(response, y, u), float(inside)])
    return rows


def long_record() -> float:
    behavior, response, *_ = case(1)
    u = np.repeat(np.random.default_rng(0).normal(0, 1, 400), 250)[:, None]
    y = passed(response, u) + np.random.default_rng(1).normal(0, 0.02, u.shape)
    dd.invert(behavior, y[:300])
    start = time.process_time()
    dd.invert(behavior, y)
    return time.process_time() - start


def deconvolution(options: Namespace) -> None:
    count = options.count or COUNT
    for title, found in beside(options.baseline, recovered, str(options.seed), str(count)):
        seeds, ratios, inside = np.transpose(found)
        rows = []
        for k, kind in enumerate(INPUTS):
            own = seeds % 4 == k
            silent = [int(seed) for seed in seeds[own & (ratios > 3) & (inside < 0.75)]]
            cells = (
                f"{np.median(ratios[own]):.2f}",
                f"{ratios[own].max():.2f}",
                f"{inside[own].mean():.1%}",
            )
            rows.append([kind, *cells, silent or "none"])
        header = (
            "input",
            "error over the peer's",
            "worst",
            "in the band",
            "3 times worse, outside it",
        )
        table(f"{count} sensors{title}", header, rows)
    times = [
        [f"100,000 samples{title}", f"{seconds:.1f} s"]
        for title, seconds in beside(options.baseline, long_record)
    ]
    table("Time", ("record", "time"), times)
