import dataclasses
import runpy

import pytest


@pytest.fixture(scope="session")
def declared(project):
    return lambda name: runpy.run_path(str(project / "sweeps" / f"paper_{name}.py"))["sweep"]


@pytest.fixture(scope="session")
def run(declared):
    """The first trials of an experiment, for some of its methods and part of its grid."""

    def first_trials(name, trials, methods=("trace norm",), **over):
        sweep = declared(name)
        chosen = {label: sweep.methods[label] for label in methods}
        part = dataclasses.replace(sweep, trials=trials, methods=chosen, over=sweep.over | over)
        results = part.run(progress=False)
        assert results.status.isin(["optimal", "ok"]).all()
        return results

    return first_trials
