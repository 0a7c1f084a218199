"""Every benchmark runs, and measures a right answer. Nothing here depends on speed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = sorted(Path(__file__).resolve().parents[2].glob("sweeps/benchmarks/*.py"))
NUMBER = r"(-?\d[\d,.]*(?:e[-+]\d+)?)"


def figures(pattern, printed):
    """Every number that stands where the pattern has a #. There must be some."""
    matches = re.finditer(pattern.replace("#", NUMBER), printed, re.MULTILINE)
    found = [float(number.replace(",", "")) for match in matches for number in match.groups()]
    assert found, f"nothing like {pattern!r} in:\n{printed}"
    return found


def bands(printed):
    missed, loss = figures(r"^\| 4 \| \d+ \| # \| \d+ \| # /", printed)
    assert missed == 0 and 0 <= loss < 0.5
    assert figures(r"noise and a jammer: #", printed) == [0]


def bounds(printed):
    differences = figures(r" / # \|", printed)
    assert len(differences) == 9 and max(differences) < 1e-3
    few, many = figures(r"ceilings \|.* # \|$", printed)
    assert 0 < few < many < 5 * few  # Four times the bounds.


def cones(printed):
    optima = figures(r"× +# and #$", printed)
    assert len(optima) == 4 and optima[::2] == pytest.approx(optima[1::2], rel=0.01)


def long_records(printed):
    losses = figures(r"^5 sensors.* # +[\d.]+ / [\d.]+ / [\d.]+$", printed)
    assert len(losses) == 2 and all(0 <= loss < 0.5 for loss in losses)


def runner(printed):
    bare, swept, share = figures(r"^1 ms method: # ms .* loop, # ms .* adds #%", printed)
    assert min(bare, swept) >= 1  # The method itself spins for that long.
    assert share == pytest.approx(100 * (swept / bare - 1), abs=1)
    assert figures(r"^# trivial trials", printed) == [100, 1000]
    assert figures(r"workers=#:", printed) == [1, 2]


def scaling(printed):
    cold, warm = figures(r"^\| the same data \| \S+ \| # → # \|", printed)
    assert warm <= 1 < cold
    iterations, memory = figures(r"^\| 16 × 1,000 \| \S+ s \| # \| # \|", printed)
    assert 1 < iterations < 200 and 1 < memory < 10


def solvers(printed):
    errors = figures(r" / # \|", printed)
    assert len(errors) == 5 and max(errors) < 1e-4


def tracking(printed):
    median, worst = figures(r"median # dB, worst # dB", printed)
    assert 0 < median <= worst < 1
    assert figures(r"phase step between blocks: #°", printed)[0] < 5


CHECKS = {
    f.__name__: f for f in (bands, bounds, cones, long_records, runner, scaling, solvers, tracking)
}


def test_every_benchmark_has_a_check():
    assert [path.stem for path in BENCHMARKS] == sorted(CHECKS)


@pytest.mark.slow
@pytest.mark.parametrize("path", BENCHMARKS, ids=lambda path: path.name)
def test_benchmark(path, tmp_path):
    if path.stem in {"bounds", "cones", "solvers"}:
        pytest.importorskip("cvxpy", reason="the [bench] extra is not installed")
    command = [sys.executable, "-X", "utf8", path, "--quick"]
    CHECKS[path.stem](subprocess.check_output(command, cwd=tmp_path, encoding="utf-8"))
