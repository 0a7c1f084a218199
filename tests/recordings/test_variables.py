"""The samples are found among a file's other contents, and with any number of axes."""

import io
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import beamdsl as bd


def element(tag, data):
    return struct.pack("<II", tag, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, name, *parts):
    described = element(6, struct.pack("<II", kind, 0))
    described += element(5, struct.pack("<ii", *shape)) if shape else b""
    return element(14, described + element(1, name) + b"".join(parts))


def matlab_object(name, kind=b"string"):
    """What MATLAB writes for a string, a datetime or a table: a reference to data elsewhere."""
    reference = matrix(13, (6, 1), b"", element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
    return matrix(17, None, name, element(1, b"MCOS"), element(1, kind), reference)


def mat_file(path, elements, is_compressed):
    header = io.BytesIO()
    scipy.io.savemat(header, {})
    objects_data = matrix(9, (1, 64), b"", element(2, bytes(64)))
    parts = [*elements, objects_data]
    if is_compressed:
        parts = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, parts)]
    path.write_bytes(header.getvalue() + b"".join(parts))
    return path


def numbers(name, x):
    parts = (element(9, part.tobytes("F")) for part in (x.real, x.imag))
    return matrix(6 | 0x800, x.shape, name, *parts)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_matlab_objects_beside_the_samples(tmp_path, x, is_compressed):
    contents = [matlab_object(b"when", b"datetime"), numbers(b"X", x), matlab_object(b"note")]
    path = mat_file(tmp_path / "x.mat", contents, is_compressed)
    assert_array_equal(bd.load_recording(path), x)
    with pytest.raises(bd.InputError, match=r"'note' in .* is a MATLAB object"):
        bd.load_recording(path, variable="note")


def test_matlab_objects_inside_a_struct(tmp_path, x):
    names = element(5, struct.pack("<i", 8)), element(1, b"note\0\0\0\0iq\0\0\0\0\0\0")
    capture = matrix(2, (1, 1), b"s", *names, matlab_object(b""), numbers(b"", x[:1]))
    recording = bd.load_recording(mat_file(tmp_path / "x.mat", [capture], True))
    assert_array_equal(recording, x[:1])
    assert recording.attrs["variable"] == "s.iq"


def test_samples_in_a_matlab_table_get_advice(tmp_path):
    with pytest.raises(bd.InputError, match="table2array"):
        bd.load_recording(mat_file(tmp_path / "x.mat", [matlab_object(b"T", b"table")], True))


@pytest.mark.parametrize("name", ["rows.npy", "iq-axis.npy", "v7.mat", "group.h5"])
def test_a_panel_is_read_row_by_row(write, x, name):
    sensors = np.vstack([x, 2 * x, 3 * x])
    for panel, axes in ((sensors.reshape(3, 4, 300), "0,1"), (sensors.T.reshape(300, 3, 4), "1,2")):
        path = write(name, panel)
        with pytest.warns(bd.BeamWarning, match=f"panel of 3 × 4 .*--sensor-axis {axes}"):
            assert_array_equal(bd.load_recording(path), sensors)
        part = bd.load_recording(path, sensor_axis=axes, channels=[7, 2], start=5)
        assert_array_equal(part, sensors[[7, 2], 5:])
    by_columns = bd.load_recording(path, sensor_axis=(2, 1))
    assert_array_equal(by_columns, sensors[np.arange(12).reshape(3, 4).T.ravel()])


def test_a_panels_dimension_names_settle_it(tmp_path, x):
    panel = xr.DataArray(x[:, :3].reshape(2, 2, 3).repeat(2, 1), dims=("row", "column", "time"))
    panel.to_netcdf(tmp_path / "x.nc", auto_complex=True)
    assert_array_equal(bd.load_recording(tmp_path / "x.nc"), panel.values.reshape(8, 3))


@pytest.mark.parametrize(
    ("shape", "sensor_axis"),
    [((3, 4, 50), "rows"), ((3, 4, 50), (0, 3)), ((3, 4, 5, 50), None), ((4, 50), (0, 1))],
)
def test_axes_that_leave_no_one_axis_for_time(tmp_path, shape, sensor_axis):
    np.save(tmp_path / "x.npy", np.ones(shape, complex))
    with pytest.raises(bd.InputError, match="every axis but time"):
        bd.load_recording(tmp_path / "x.npy", sensor_axis=sensor_axis)
