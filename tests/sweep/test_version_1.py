"""A file that the first release wrote. Never write it again: users hold files just like it."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import beamdsl as bd

STORED = Path(__file__).with_name("version_1.nc")


def scene(sensors, rival):
    return bd.Scene(bd.ULA(sensors), bd.QPSK(20), [getattr(bd, rival)(-40, power=0.5)], 0.05)


def sweep(trials):
    methods = {
        "paper": bd.trace_norm().using("native"),
        "слепой": bd.blind(),
        "nulls": bd.trace_norm().subject_to(bd.LookDirection(20) & bd.Nulls(-40, 0, 60)),
    }
    over = {"sensors": [3, 5], "rival": ["Gaussian"], "samples": 60}
    keep = ("weights", "pattern")
    return bd.Sweep(scene, methods, over, trials, 2**100, keep, azimuths=[-40, 20])


def test_it_opens_whole():
    results = bd.load_results(STORED)
    assert results.sinr_db.dims == ("method", "sensors", "rival", "trial")
    assert results.method.values.tolist() == ["paper", "слепой", "nulls"]
    assert (results.samples.item(), int(results.attrs["seed"])) == (60, 2**100)
    assert "wᴴa(20°) = 1" in json.loads(results.attrs["methods"])["nulls"]

    three, five = (results.sel(sensors=count, rival="Gaussian") for count in (3, 5))
    expected = [
        [19.424206987, 19.039168690],
        [19.500041763, 19.504234700],
        [19.388435035, 19.389129548],
    ]
    np.testing.assert_allclose(five.sinr_db, expected, atol=1e-8)
    np.testing.assert_allclose(five.optimal_sinr_db, 19.828670584, atol=1e-8)
    np.testing.assert_allclose(five.pattern[0, 0], [-26.416286782, -0.119524366], atol=1e-8)
    assert five.constraint_from[2, 0].values.tolist() == [20, -40, 0, 60]
    assert five.constraint_db[2, 0].values.tolist() == [0, -np.inf, -np.inf, -np.inf]
    assert five.source_azimuth[0].values.tolist() == [20, -40]

    weights = [0.28603274 + 0.00118742j, 0.16274280 + 0.36123463j, -0.16973196 + 0.23127203j]
    np.testing.assert_allclose(three.weights[0, 1], [*weights, np.nan, np.nan], atol=1e-8)
    assert three.status[:, 0].values.tolist() == ["optimal", "optimal", "failed"]
    assert three.message[2, 0].item().startswith("InfeasibleError: Only w = 0 can meet Nulls(")
    assert bd.summarize(results).failed.sum() == 2


def test_it_can_still_be_added_to(path):
    shutil.copyfile(STORED, path)
    with pytest.warns(bd.BeamWarning, match="3 of 18 solves failed"):
        grown = sweep(trials=3).run(path, progress=False)
    np.testing.assert_array_equal(
        grown.solve_seconds[..., :2], bd.load_results(STORED).solve_seconds
    )
    assert grown.sinr_db.sel(sensors=5, trial=2).notnull().all()


def test_its_trials_can_still_be_replayed():
    assert sweep(trials=2).replay(1, sensors=3).seed == 103789090388800795011808302374795450882
    again = sweep(trials=2).replay(1, sensors=5)
    assert again.scene.sinr_db(again.solve("paper").weights) == pytest.approx(19.039, abs=0.01)


def test_a_metric_can_be_added_to_it(path):
    shutil.copyfile(STORED, path)
    metrics = {"again_db": lambda scene, weights: scene.sinr_db(weights)}
    with pytest.warns(bd.BeamWarning, match="2 of 12 solves failed"):
        dataclasses.replace(sweep(trials=2), metrics=metrics).run(path, progress=False)
    before, after = bd.load_results(STORED), bd.load_results(path)
    xr.testing.assert_equal(after[list(before)], before)
    np.testing.assert_allclose(after.again_db, before.sinr_db)
