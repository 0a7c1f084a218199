"""The files that beamdsl solve writes."""

import json
import os
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.io
import sigmf
import xarray as xr
from numpy.testing import assert_allclose

import beamdsl as bd

# Written from the `x` fixture's first 64 samples by the flags in `write_version_1`.
VERSION_1 = Path(__file__).parent / "version_1"


def write_version_1(solve, recording):
    flags = [recording, "--count", 64, "--ula", "--look", 20, "--null", -35, "--json"]
    solve(*flags, "-o", "solution.mat", "--signal", "signal.npy")
    return solve(*flags, "-o", "solution.nc", "--signal", "signal.sigmf-meta")


@pytest.mark.parametrize("age", ["new", "version 1"])
def test_files_open_with_each_formats_plain_reader(write, solve, tmp_path, x, age):
    fresh = write_version_1(solve, write("float.sigmf-meta").name)
    folder = tmp_path if age == "new" else VERSION_1
    with xr.open_dataset(folder / "solution.nc") as plain:
        weights = plain.weights_real.values + 1j * plain.weights_imag.values
        assert (plain.beamdsl_format, plain.beamdsl_format_version) == ("solution", 1)
        assert (plain.status, plain.sample_rate, plain.attrs["count"]) == ("optimal", 2e6, 64)
        assert json.loads(plain.faults) == []
        assert plain.pattern.sel(azimuth=20) == pytest.approx(0, abs=1e-6)
        assert plain.pattern.sel(azimuth=-35) < -200
        with xr.open_dataset(tmp_path / "solution.nc") as new:
            assert set(plain.variables) <= set(new.variables)
            assert set(plain.attrs) <= set(new.attrs)
    if age == "new":
        assert_allclose(weights, fresh.weights[0])
    assert_allclose(bd.load_results(folder / "solution.nc").weights, weights)

    matlab = scipy.io.loadmat(folder / "solution.mat")
    assert_allclose(matlab["weights"], weights[:, None])
    assert (matlab["beamdsl_format"][0], matlab["beamdsl_format_version"]) == ("solution", 1)

    output = weights.conj() @ x[:, :64]
    assert_allclose(np.load(folder / "signal.npy"), output)
    signal = sigmf.sigmffile.fromfile(folder / "signal.sigmf-meta")
    signal.validate()
    assert_allclose(signal.read_samples(), output, rtol=1e-6)
    assert signal.get_global_field("beamdsl:format_version") == 1
    assert signal.get_global_field("core:sample_rate") == 2e6
    assert signal.get_captures()[0]["core:frequency"] == 1.24e9


def test_signal_as_an_archive(write, solve, tmp_path, x):
    result = solve(write("rows.npy"), "--signal", "y.sigmf", "--sample-rate", "1e6", "--json")
    archive = sigmf.sigmffile.fromfile("y.sigmf")
    assert_allclose(archive[:], result.weights[0].conj() @ x, rtol=1e-6)
    assert archive.get_global_field("core:sample_rate") == 1e6
    assert sorted(os.listdir(tmp_path)) == ["rows.npy", "y.sigmf"]


def test_plot(write, solve, tmp_path):
    write("rows.npy")
    assert solve("--plot", "rows.npy").code == 0
    narrow = matplotlib.image.imread("rows.png")
    assert solve("rows.npy", "--plot", "--ula").code == 0
    assert matplotlib.image.imread("rows.png").shape[1] > narrow.shape[1]
    (tmp_path / "rows.png").write_bytes(b"a photograph")
    assert "there already" in solve("rows.npy", "--plot").err
    assert (tmp_path / "rows.png").read_bytes() == b"a photograph"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("v5.mat", "v5.mat -o ./v5.mat"),
        ("v5.mat", "v5.mat -o symbolic.mat"),
        ("v5.mat", "v5.mat -o hard.mat"),
        ("v5.mat", "symbolic.mat -o v5.mat"),
        ("rows.npy", "rows.npy --signal rows.npy"),
        ("float.sigmf-meta", "float.sigmf-data --signal float.sigmf-meta"),
        ("float.sigmf-meta", "float --signal float.sigmf-data"),
        ("array.sigmf-collection", "array.sigmf-collection --signal antenna7.sigmf-meta"),
    ],
)
def test_an_input_is_never_overwritten(write, solve, tmp_path, name, words):
    path = write(name)
    (tmp_path / "symbolic.mat").symlink_to(path)
    (tmp_path / "hard.mat").hardlink_to(path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    result = solve(*words.split())
    assert result.code == 1 and "would overwrite the input" in result.err
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_failed_write_keeps_the_old_file(write, solve, tmp_path, monkeypatch):
    def fill_the_disk(file, *_arguments, **_options):
        file.write(b"half")
        raise OSError("No space left on device")

    write("rows.npy")
    (tmp_path / "old.mat").write_bytes(b"old")
    monkeypatch.setattr(scipy.io, "savemat", fill_the_disk)
    assert "No space" in solve("rows.npy", "-o", "old.mat").err
    assert (tmp_path / "old.mat").read_bytes() == b"old"
    assert sorted(os.listdir(tmp_path)) == ["old.mat", "rows.npy"]


def test_odd_names_stay_text(solve, x):
    name = "$x^{$ 測定.npy"
    np.save(name, x)
    assert solve(name, "-o", "a.nc", "--signal", "a.sigmf-meta").code == 0
    assert solve(name, "-o", "a.mat").code == 0
    assert bd.load_results("a.nc").attrs["source"] == name
    assert scipy.io.loadmat("a.mat")["source"][0] == name
