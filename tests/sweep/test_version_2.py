"""Files of sweep format 2. Never write them again: users hold files just like them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import beamdsl as bd

SIMULATED = Path(__file__).with_name("version_2.nc")
RECORDED = Path(__file__).with_name("version_2_recorded.nc")


def simulated(trials, **metrics):
    scene = bd.Scene(bd.ULA(2), bd.QPSK(20, echoes=[bd.Echo(20, 0.6, delay=1)]), noise_power=0.1)
    model = bd.minimize(bd.OutputPower()).subject_to(bd.LookDirection(20))
    methods = {"plain": model, "tapped": model.with_taps(3)}
    return bd.Sweep(scene, methods, {"samples": 100}, trials, keep="weights", metrics=metrics)


def recorded(trials):
    steps = np.arange(120).reshape(3, 40) ** 2
    x = steps % 7 - 3 + 1j * (steps % 11 - 5)
    return bd.Sweep(bd.Recorded(x, bd.ULA(3)), {"MVDR": bd.MVDR(20)}, {"samples": 10}, trials)


def test_they_open_whole():
    """The first file was left while its third trial still lacked the second metric."""
    results = bd.load_results(SIMULATED)
    assert results.weights.dims == ("method", "trial", "sensor", "tap")
    assert results.weights.count(["sensor", "tap"]).values.tolist() == [[2] * 3, [6] * 3]
    assert results.optimal_sinr_db.dims == ("method", "trial")
    assert results.evm.notnull().values.tolist() == [[True, True, False]] * 2
    np.testing.assert_allclose(results.ber[0], [0.025, 0.01, 0.015])
    assert results.ber_bits[0, 0] == 200
    assert bd.summarize(results, "ber").attrs["interval"] == "Korn–Graubard"
    assert bd.summarize(RECORDED).average.item() == pytest.approx(0.184479468)


def test_they_can_still_be_added_to(tmp_path):
    metrics = {"ber": bd.BER(), "evm": bd.EVM(units="%")}
    for file, sweep in ((SIMULATED, simulated(4, **metrics)), (RECORDED, recorded(4))):
        stored = bd.load_results(file).isel(trial=[0, 1])
        stored = stored.drop_vars("_lacks_metrics", errors="ignore")
        grown = sweep.run(shutil.copy(file, tmp_path), progress=False)
        xr.testing.assert_equal(grown.isel(trial=[0, 1]), stored)
        assert all(grown[name].notnull().all() for name in {"evm", "dispersion"} & set(grown))
