"""Every file in sweeps/ runs."""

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
