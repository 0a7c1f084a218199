"""Measure the native solver's constraints, growth, memory, warm start, threads and start-up."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from solvers import SIZES, experiment_1
from threadpoolctl import threadpool_limits

import beamdsl as bd

PAPER = bd.trace_norm()
VARIANTS = {
    "look direction": PAPER.subject_to(bd.LookDirection(20)),
    "nulls": PAPER.subject_to(bd.Nulls(-30, -60)),
    "signal subspace": PAPER.subject_to(bd.SignalSubspace()),
    "all three": PAPER.subject_to(bd.LookDirection(20), bd.Nulls(-30, -60), bd.SignalSubspace(7)),
    "blind()": bd.blind(),
}
FIRST_SOLVE = """
import time
began = time.perf_counter()
import beamdsl as bd
imported = time.perf_counter()
bd.blind().solve(bd.Scene(bd.ULA(8), bd.QPSK(20)).simulate(100, 0))
print(imported - began, time.perf_counter() - imported)
"""


def seconds(call: Callable[..., object], *arguments: object, **options: object) -> float:
    began = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - began


def variants(sizes: list[tuple[int, int]]) -> None:
    print("Time over that of trace_norm(), median of 20 data sets, solved in turn")
    print("| P × N |", " | ".join(VARIANTS), "|\n" + "|---" * (len(VARIANTS) + 1) + "|")
    for sensors, samples in sizes:
        scene, times = experiment_1(sensors), []
        for seed in range(20):
            x = scene.simulate(samples, seed)
            models = [PAPER, *VARIANTS.values()]
            rounds = [[seconds(model.solve, x, scene.array) for model in models] for _ in range(7)]
            times.append(np.median(rounds, axis=0))
        plain, *others = np.median(times, axis=0)
        print(f"| {sensors} × {samples} |", " | ".join(f"{t / plain:.2f}" for t in others), "|")


def growth(sizes: list[tuple[int, int]]) -> None:
    print("\n| P × N | time | iterations | peak memory, data included, over the data's size |")
    print("|---|---|---|---|")
    for sensors, samples in sizes:
        x = experiment_1(sensors).simulate(samples, 0)
        elapsed = np.median([seconds(PAPER.solve, x, solver="native") for _ in range(3)])
        tracemalloc.start()
        solution = PAPER.solve(x, solver="native")
        peak = 1 + tracemalloc.get_traced_memory()[1] / x.nbytes
        tracemalloc.stop()
        assert solution.status == "optimal"
        print(f"| {sensors} × {samples:,} | {elapsed:.3g} s | {solution.iterations} | {peak:.2f} |")


def warm_start() -> None:
    print("\n| 16 × 1000, started from | time over a cold start | iterations, cold → warm |")
    print("|---|---|---|")
    for label, step in (("the same data", 0), ("10 samples earlier", 10), ("other samples", 1000)):
        rows = []
        for seed in range(30):
            x = experiment_1(16).simulate(2000, seed)
            earlier, later = PAPER.solve(x[:, :1000]), x[:, step : step + 1000].copy()
            ratio = seconds(PAPER.solve, later, warm_start=earlier) / seconds(PAPER.solve, later)
            steps = [PAPER.solve(later, warm_start=start).iterations for start in (None, earlier)]
            rows.append([ratio, *steps])
        ratio, cold, warm = np.median(rows, axis=0)
        print(f"| {label} | {ratio:.2f} | {cold:.0f} → {warm:.0f} |")


def threads() -> None:
    x, ratios = experiment_1(16).simulate(200, 0), []
    for _ in range(20):
        default = np.median([seconds(PAPER.solve, x) for _ in range(30)])
        with threadpool_limits(1):
            ratios.append(default / np.median([seconds(PAPER.solve, x) for _ in range(30)]))
    print(f"\n16 × 200 with the default BLAS threads, over one thread: {np.median(ratios):.2f}")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first ever", "a later process"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            report = subprocess.check_output([sys.executable, "-c", FIRST_SOLVE], env=environment)
            importing, solving = map(float, report.split())
            print(f"{label}: import {importing:.2f} s, first blind() solve {solving:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only, and no start-up")
    quick = parser.parse_args().quick
    variants(SIZES[:1] if quick else SIZES)
    growth([(16, 1000)] if quick else [(16, 10**4), (16, 10**5), (16, 10**6), (256, 5000)])
    warm_start()
    threads()
    if not quick:
        start_up()
