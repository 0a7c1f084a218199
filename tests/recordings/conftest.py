"""Simulated samples, and writers for each format that share no code with the readers."""

import ctypes
import io
import json
import wave
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf
import xarray as xr

from beamdsl._cli.main import main

U32, U64 = ctypes.c_uint32, ctypes.c_uint64


class KrakenHeader(ctypes.Structure):
    """Laid out by the C compiler's rules, as the firmware's own struct is."""

    _fields_ = (
        ("sync", U32),
        ("frame_type", U32),
        ("hardware", ctypes.c_char * 16),
        *((name, U32) for name in ("unit", "channels", "illuminator")),
        *((name, U64) for name in ("frequency", "adc_rate", "rate")),
        ("length", U32),
        ("time", U64),
        *((name, U32) for name in ("block", "cpi")),
        ("integration", U64),
        *((name, U32) for name in ("data_type", "bits", "overdrive")),
        ("gains", U32 * 32),
        *((name, U32) for name in ("delay_sync", "iq_sync", "sync_state", "noise_source")),
        ("reserved", U32 * 192),
        ("version", U32),
    )


def kraken_frame(x, **fields):
    usual = {"channels": len(x), "length": x.shape[1], "bits": 32, "delay_sync": 1, "iq_sync": 1}
    usual |= {"frequency": 433_000_000, "adc_rate": 2_400_000, "rate": 1_200_000}
    header = KrakenHeader(sync=0x2BF7B95A, hardware=b"kraken5", **usual | fields)
    return bytes(header) + np.ascontiguousarray(x, np.complex64).tobytes()


def interleave(x, dtype):
    """Shape (samples, 2 × sensors): I, Q, I, Q, ..."""
    return np.ascontiguousarray(x.T, complex).view(float).astype(dtype)


def matlab_hdf5(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.ascontiguousarray(np.atleast_2d(value).T)
            if np.iscomplexobj(value):
                value = value.astype(complex).view([("real", "f8"), ("imag", "f8")])
            kind = "char" if value.dtype == np.uint16 else "double"
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def sigmf_file(path, x, datatype="cf32_le", dtype="<f4", frequency=1.24e9):
    info = {"core:datatype": datatype, "core:num_channels": len(x), "core:sample_rate": 2e6}
    recording = sigmf.SigMFFile(global_info=info)
    recording.set_data_file(data_buffer=io.BytesIO(interleave(x, dtype).tobytes()))
    recording.add_capture(0, {"core:frequency": frequency})
    if path.suffix == ".sigmf-meta":
        path.write_text(recording.dumps())
        path.with_suffix(".sigmf-data").write_bytes(interleave(x, dtype).tobytes())
    else:
        recording.archive(str(path))


def sigmf_collection(path, x):
    names = [f"antenna{9 - number}.sigmf-meta" for number in range(len(x))]
    for name, row in zip(names, x, strict=True):
        sigmf_file(path.with_name(name), row[None])
    path.write_text(sigmf.SigMFCollection(names, base_path=path.parent).dumps())


def pcm_wav(path, x, width):
    values = interleave(x, "<i8") + (128 if width == 1 else 0)
    with wave.open(str(path), "wb") as file:
        file.setparams((2 * len(x), width, 48_000, 0, "NONE", ""))
        file.writeframes(values.view("u1").reshape(-1, 8)[:, :width].tobytes())


def hdf5(path, x):
    with h5py.File(path, "w") as file:
        file.create_dataset("capture/iq", data=x, chunks=True, compression="gzip")
        file["capture"].attrs["sample_rate"] = 2e6


def netcdf(path, x, **options):
    parts = {"x_real": (("time", "antenna"), x.real.T), "x_imag": (("time", "antenna"), x.imag.T)}
    coords = {"time": np.arange(x.shape[1]) / 2e6}
    xr.Dataset(parts, coords, {"sample_rate": 2e6}).to_netcdf(path, engine="netcdf4", **options)


def iq_table(path, x):
    header = ",".join(f"I{number},Q{number}" for number in range(len(x)))
    np.savetxt(path, interleave(x, float), delimiter=",", header=header, comments="")


def saved_as(function):
    """NumPy's writers add an extension to a name, but not to an open file."""

    def write(path, x):
        with open(path, "wb") as file:
            function(file, x)

    return write


WRITERS = {
    "rows.npy": np.save,
    "columns.npy": lambda p, x: np.save(p, x.T),
    "big-endian.npy": lambda p, x: np.save(p, np.ascontiguousarray(x.T).astype(">c8")),
    "iq-axis.npy": lambda p, x: np.save(p, np.stack([x.real, x.imag], -1).astype("i2")),
    "no-extension": saved_as(np.save),
    "plain.npz": lambda p, x: np.savez(p, x=x, fs=2e6, t=np.arange(x.shape[1]), note="hello"),
    "parts.npz": lambda p, x: np.savez_compressed(p, I=x.real, Q=x.imag),
    "v4.mat": lambda p, x: scipy.io.savemat(p, {"X": x}, format="4"),
    "v5.mat": lambda p, x: scipy.io.savemat(p, {"X": x.T, "Fs": 2e6, "who": "me"}),
    "v7.mat": lambda p, x: scipy.io.savemat(p, {"a": 1, "X": x}, do_compression=True),
    "struct.mat": lambda p, x: scipy.io.savemat(p, {"capture": {"iq": x, "fc": 1e9}}),
    "v73.mat": lambda p, x: matlab_hdf5(p, X=x.T, fs=2e6, who=np.full((2, 3), 65, np.uint16)),
    "group.h5": hdf5,
    "parts.nc": netcdf,
    "classic.nc": lambda p, x: netcdf(p, x, format="NETCDF3_64BIT"),
    "complex.nc": lambda p, x: xr.DataArray(x, dims=("sensor", "sample")).to_netcdf(
        p, engine="netcdf4", auto_complex=True
    ),
    "float.sigmf-meta": sigmf_file,
    "double.sigmf-meta": lambda p, x: sigmf_file(p, x, "cf64_le", "<f8"),
    "short.sigmf-meta": lambda p, x: sigmf_file(p, x, "ci16_be", ">i2"),
    "archive.sigmf": lambda p, x: sigmf_file(p, x, "ci8", "i1"),
    "array.sigmf-collection": sigmf_collection,
    "frames.iqf": lambda p, x: p.write_bytes(
        kraken_frame(x[:, :9] * 7, frame_type=3)
        + kraken_frame(x[:, :25])
        + kraken_frame(x[:, :0], frame_type=1)
        + kraken_frame(x[:, :9] * 7, noise_source=1)
        + kraken_frame(x[:, 25:])
    ),
    "8-bit.wav": lambda p, x: pcm_wav(p, x, 1),
    "16-bit.wav": lambda p, x: pcm_wav(p, x, 2),
    "24-bit.wav": lambda p, x: pcm_wav(p, x, 3),
    "64-bit.wav": lambda p, x: scipy.io.wavfile.write(p, 48_000, interleave(x, "i8")),
    "float.wav": lambda p, x: scipy.io.wavfile.write(p, 48_000, interleave(x, "f4")),
    "numpy.txt": np.savetxt,
    "iq.csv": iq_table,
}


def pytest_generate_tests(metafunc):
    if "any_format" in metafunc.fixturenames:
        metafunc.parametrize("any_format", WRITERS)


@pytest.fixture(scope="session")
def writers():
    return SimpleNamespace(
        by_name=WRITERS,
        kraken_frame=kraken_frame,
        interleave=interleave,
        matlab_hdf5=matlab_hdf5,
        sigmf_file=sigmf_file,
    )


@pytest.fixture(scope="session")
def x():
    """Four sensors: QPSK at 20°, noise at −35°, in whole counts that every format can hold."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(5, 300)) + 1j * rng.normal(size=(5, 300))
    sources = [np.exp(0.5j * np.pi * rng.integers(4, size=300)), noise[4] / 2]
    steering = np.exp(1j * np.pi * np.outer(range(4), np.sin(np.radians([20, -35]))))
    samples = np.round(30 * steering @ sources + noise[:4])
    samples.flags.writeable = False
    return samples


@pytest.fixture
def write(tmp_path, x):
    """Write the samples in the format of one of the names in WRITERS."""

    def write(name, samples=x):
        WRITERS[name](tmp_path / name, samples)
        return tmp_path / name

    return write


@pytest.fixture
def solve(capsys, tmp_path, monkeypatch):
    """Run `beamdsl solve` in the test's folder."""
    monkeypatch.chdir(tmp_path)

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def solve(*words):
        code = main(["solve", *map(str, words)])
        out, err = capsys.readouterr()
        result = SimpleNamespace(code=code, out=out, err=err)
        if "--json" in words and code == 0:
            result.json = json.loads(out, parse_constant=refuse)
            result.weights = [
                np.array(beam["weights_real"]) + 1j * np.array(beam["weights_imag"])
                for beam in result.json["solutions"]
            ]
        return result

    return solve
