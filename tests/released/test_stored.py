"""What users stored with a release still loads, works and grows."""

import json
import pickle
import shutil

import numpy as np
import pytest

import beamdsl as bd
from beamdsl._sweep.resume.fingerprint import fingerprint


@pytest.fixture(scope="module")
def pickled(first):
    return pickle.loads((first / "objects.pickle").read_bytes())


def test_digests_are_unchanged(first, values):
    """A stored sweep knows its scene and its methods by these."""
    now = {name: list(map(fingerprint, each)) for name, each in values.items()}
    assert now == json.loads((first / "digests.json").read_text("utf-8"))


def test_pickled_values_are_the_same_values(pickled, values):
    assert pickled["values"] == values
    for name, each in values.items():
        for old, new in zip(pickled["values"][name], each, strict=True):
            assert (hash(old), repr(old), str(old)) == (hash(new), repr(new), str(new))
            assert fingerprint(old) == fingerprint(new)


def test_pickled_sources_draw_the_same_samples(pickled):
    assert len(pickled["drawn"]) > 10
    for scene, samples in pickled["drawn"]:
        np.testing.assert_allclose(scene.simulate(16, seed=3), samples, atol=1e-12)


def test_pickled_solutions_work_and_are_found_again(pickled, correlation):
    scene, x = pickled["scene"], pickled["x"]
    for method, old in pickled["solutions"]:
        new = method.solve(x, scene.array)
        assert np.linalg.norm(old.weights - new.weights) < 5e-3 * np.linalg.norm(old.weights)
        assert correlation(old.apply(x), new.apply(x)) > 0.9999
        assert old.pattern(20) == pytest.approx(new.pattern(20), abs=0.05)
        assert "dispersion" in repr(old)
        if isinstance(old, bd.Solution):
            assert str(old).startswith("status      optimal")
            assert old.lifted.shape == (6, 6)
            assert old.model.solve(x, scene.array, warm_start=old).status == "optimal"
    (source,) = pickled["separated"]
    assert source.azimuth == pytest.approx(20, abs=1)
    assert "azimuth" in str(source)


def test_pickled_results_work(first, pickled):
    results, stored = pickled["results"], bd.load_results(first / "sweep.nc")
    np.testing.assert_array_equal(results.sinr_db, stored.sinr_db)
    assert results.sel(method="MVDR").sinr_db.dims == ("case", "trial")
    assert pickled["variable"].sel(method="MVDR").shape == (2, 2)
    assert str(pickled["summary"]) == str(bd.summarize(stored))
    assert "channel 1" in str(pickled["faults"][0])


def test_a_stored_sweep_grows(first, wide_sweep, tmp_path):
    stored = bd.load_results(first / "sweep.nc")
    grown = wide_sweep(3).run(shutil.copy(first / "sweep.nc", tmp_path), progress=False)
    for name in ("sinr_db", "solve_seconds", "weights", "pattern", "status"):
        np.testing.assert_array_equal(grown[name].sel(trial=[0, 1]), stored[name])
    assert grown.sinr_db.sel(trial=2).notnull().all()
