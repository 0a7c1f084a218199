"""Every file in models/ and sweeps/ runs."""

import dataclasses
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import beamdsl as bd

PROJECT = Path(__file__).resolve().parents[2]
BENCHMARKS = sorted(PROJECT.glob("sweeps/benchmarks/*.py"))
# The paper's files are run by the tests of its one command.
SWEEPS = sorted(
    set(PROJECT.glob("sweeps/*.py")) - {*BENCHMARKS, *PROJECT.glob("sweeps/paper_*.py")}
)


@pytest.mark.parametrize("path", sorted(PROJECT.glob("models/*.py")), ids=lambda path: path.name)
def test_model(path, experiment_4):
    model = runpy.run_path(str(path))["model"]
    solution = model.solve(experiment_4.simulate(200, seed=0), experiment_4.array)
    assert solution.status == "optimal"
    assert experiment_4.sinr_db(solution.weights) > 20


def test_own_specs_do_what_they_say(experiment_4):
    x, array = experiment_4.simulate(200, seed=0), experiment_4.array
    plain = bd.trace_norm().solve(x, array)
    for name, azimuths in (("own_constraint", [-45.2, -44.8]), ("own_term", [-65, -55])):
        model = runpy.run_path(str(PROJECT / "models" / f"{name}.py"))["model"]
        solution = model.solve(x, array, solver="native")
        assert solution.pattern(azimuths).max() < plain.pattern(azimuths).max() - 15


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.name)
def test_sweep(path):
    sweep = runpy.run_path(str(path))["sweep"]
    results = dataclasses.replace(sweep, trials=2).run(progress=False)
    assert (bd.summarize(results).trials == 2).all()


@pytest.mark.parametrize("path", BENCHMARKS, ids=lambda path: path.name)
def test_benchmark(path, tmp_path):
    if path.stem == "solvers":
        pytest.importorskip("cvxpy", reason="the [bench] extra is not installed")
    command = [sys.executable, "-X", "utf8", path, "--quick"]
    printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert any(character.isdigit() for character in printed)
    assert "nan" not in printed.split()
