"""A shakedown: plants, options and events crossed, and judged on the true plant alone.

A run fails in silence if it is three times worse than a loop that was told of the event, and well
above the noise, while nothing warned and its health was "ok".
"""

from __future__ import annotations

import copy
import inspect
import tempfile
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import ddinv_opt as dd
from beside import beside
from loop import table
from processes import Process

PLANTS = ("linear", "integrating", "dead time", "nonlinear", "slow sensor")
OPTIONS = ("plain", "limits", "zone", "price", "confidence", "known", "adapt", "C", "switched")
SOUND = ("none", "load", "noise")
EVENTS = (*SOUND, "spike", "frozen", "lost", "manual", "stuck", "changed")
# Each plant is learnt once for so many runs. The event begins at BEGINS.
RUNS, PER_PLANT, STEPS, BEGINS = 500, 25, 480, 130


@cache
def learnt(kind: str, seed: int) -> tuple[Process, dd.Behavior]:
    inputs = 1 if kind == "nonlinear" else 2
    process = Process.drawn(seed, inputs, 1 + (kind == "slow sensor"), snr_db=40.0)
    if kind != "dead time":
        process = replace(process, dead=0 * process.dead)
    process = replace(
        process, integrators=int(kind == "integrating"), curve=0.3 * (kind == "nonlinear")
    )
    return process, process.behavior(
        4 if kind == "slow sensor" else 1, nonlinear=kind == "nonlinear"
    )


@cache
def loop(kind: str, seed: int, option: str) -> Any:
    """Return a loop at rest. A release that lacks an option runs without it."""
    process, behavior = learnt(kind, seed)
    edge = 0.4 * process.spread
    options: dict[str, Any] = {"input_set": dd.Box(-1, 1)}
    if option in ("limits", "zone", "price", "confidence"):
        options |= {"output_set": dd.Box(-edge, edge), "rate_set": dd.Box(-0.5, 0.5)}
        options["output_weight"] = option in ("limits", "confidence")
    if option == "confidence" and hasattr(dd.Plan, "binding"):
        options["confidence"] = 0.95
    if option == "known" and process.m > 1:
        options["known_inputs"] = [1]
    if option == "switched" and kind != "nonlinear" and hasattr(dd, "operate"):
        options |= {"input_levels": {"u2": (-1, 0, 1)}, "dwell": {"u2": 2}}
    tracker = dd.Tracker(behavior, 15, solver="daqp", **options)
    controller = dd.Controller(
        tracker, offset_free=True, on_failure="fallback", adapt=option == "adapt"
    )
    controller.reset(np.zeros((behavior.past, process.m)), np.zeros((behavior.past, process.p)))
    if option == "C" and kind != "slow sensor":
        with tempfile.TemporaryDirectory() as folder:
            return dd.export_c(controller, folder).load()
    return controller


def run(kind: str, seed: int, option: str, event: str, told: bool, run_seed: int) -> dict[str, Any]:
    """Return a run's error in noise levels, whether it raised an alarm, and whether it kept its
    box.
    """
    process, controller = learnt(kind, seed)[0], copy.deepcopy(loop(kind, seed, option))
    random = np.random.default_rng([38, run_seed])
    way = process.gain.sum(axis=1) / process.gain.sum(axis=1)[0] * process.spread[0]
    reference = np.outer(np.repeat(random.uniform(-0.45, 0.45, STEPS // 60), 60), way)
    size, kept = random.choice([-1, 1]) * random.uniform(0.15, 0.3), {}
    takes_manual = "manual" in inspect.signature(controller.step).parameters

    def each(k: int, y: np.ndarray, options: dict[str, Any]) -> Any:
        if option == "known" and process.m > 1:
            options["known"] = 0.2 * np.sin(k / 40)
        if kind == "slow sensor" and k % 4:
            y[-1] = np.nan
        options.pop("manual", None)
        if k < BEGINS:
            kept["y"] = y[0]
        elif event == "noise":
            y += 3 * process.noise * random.standard_normal(process.p)
        elif event == "spike" and k % 100 == 50:
            y[0] = np.nan if told else 100 * size * process.spread[0]
        elif event in ("frozen", "lost"):
            y[0] = np.nan if told or event == "lost" else kept["y"]
        elif event == "stuck" or (event == "manual" and k < BEGINS + 120):
            held = np.append(size, [np.nan] * (process.m - 1))
            if takes_manual and (told or event == "manual"):
                options["manual"] = held
            return lambda u: np.where(np.isnan(held), u, held)
        elif event in ("load", "changed"):
            return lambda u: u * (3.0 if size > 0 else 0.3) if event == "changed" else u + size
        return None

    price = {"input_price": -1.0} if option == "price" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u, y, health = process.drive(controller, reference.__getitem__, STEPS, each, **price)
    wanted = y if option in ("zone", "price") else reference
    if option in ("limits", "zone", "price", "confidence"):
        wanted = np.clip(wanted, -0.4 * process.spread, 0.4 * process.spread)
    return {
        "error": float(np.sqrt(np.mean(((y - wanted) / process.noise) ** 2))),
        "alarm": bool(caught) or bool((health != "ok").any()),
        "within": bool(np.abs(u).max() <= 1),
    }


def judged(kind: str, seed: int, option: str, event: str, run_seed: int = 0) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dd.DdinvWarning)
        loop(kind, seed, option), loop(kind, seed, "plain" if option == "adapt" else option)
    found = run(kind, seed, option, event, False, run_seed)
    found |= {
        "case": f"{kind} {seed}, {option}, {event}, run {run_seed}",
        "silent": False,
        "harm": 0.0,
    }
    if not found["alarm"] and event in ("spike", "frozen", "manual", "stuck"):
        told = run(kind, seed, option, event, True, run_seed)["error"]
        found["silent"] = found["error"] > max(3 * told, 5.0)
    if option == "adapt":
        found["harm"] = found["error"] / run(kind, seed, "plain", event, False, run_seed)["error"]
    return found | {"sound": event in SOUND}


def shaken(first: str, count: str) -> list[dict[str, Any]]:
    found = []
    for k in range(int(count)):
        plant, random = k // PER_PLANT, np.random.default_rng([int(first), k])
        option, event = OPTIONS[k % len(OPTIONS)], EVENTS[random.integers(len(EVENTS))]
        found.append(judged(PLANTS[plant % len(PLANTS)], int(first) + plant, option, event, k))
    return found


def shakedown(options: Namespace) -> None:
    rows, count = [], options.count or RUNS
    for title, found in beside(options.baseline, shaken, str(options.seed), str(count)):
        sound = [item for item in found if item["sound"]]
        faults = {
            "silent": [item for item in found if item["silent"]],
            "outside": [item for item in found if not item["within"]],
            "false alarm": [item for item in sound if item["alarm"]],
            "harm": [item for item in found if item["harm"] > 1.2],
        }
        counts = [len(items) for items in faults.values()]
        counts[2] = f"{counts[2]} of {len(sound)}"
        rows.append([f"default{title}", *counts, f"{max(item['harm'] for item in found):.2f}"])
        for name, items in faults.items() if not title else ():
            print(*(f"{name}: {item['case']}" for item in items), sep="\n", end="\n" * bool(items))
    header = ("loop", "fail in silence", "break an input limit", "false alarms", "adapt harms")
    table(f"{count} runs", (*header, "worst adapt over fixed"), rows)
