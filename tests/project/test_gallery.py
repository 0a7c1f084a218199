"""Every file in sweeps/ runs."""

import dataclasses
import runpy
from pathlib import Path

import pytest

import beamdsl as bd

PROJECT = Path(__file__).resolve().parents[2]
# The paper's files are run by the tests of its one command.
SWEEPS = sorted({*PROJECT.glob("sweeps/*.py")} - {*PROJECT.glob("sweeps/paper_*.py")})


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.name)
@pytest.mark.slow
def test_sweep(path):
    sweep = runpy.run_path(str(path))["sweep"]
    results = dataclasses.replace(sweep, trials=2).run(progress=False)
    assert (bd.summarize(results).trials == 2).all()
