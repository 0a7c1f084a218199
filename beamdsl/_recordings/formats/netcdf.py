"""netCDF files, classic and netCDF-4."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from beamdsl._errors import InputError
from beamdsl._recordings.formats.binary import Key
from beamdsl._recordings.formats.contents import samples_among
from beamdsl._recordings.formats.hdf5_checks import check_hdf5
from beamdsl._recordings.formats.variable import Variable, holds_numbers
from beamdsl._recordings.request import Request
from beamdsl._recordings.stream import Stream, Values
from beamdsl._runtime.files import open_netcdf as netcdf_dataset


def open_netcdf(path: Path, request: Request) -> Stream:
    magic = request.open(path).read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        # The netCDF library reads zeros past the end of a classic file; SciPy's reader objects.
        from scipy.io import netcdf_file

        with path.open("rb") as file:
            netcdf_file(file, mmap=True).close()
    check_hdf5(path)
    dataset = request.open_files.get(path, netcdf_dataset)
    if magic == b"CDF\x05":
        claimed = sum(math.prod(v.shape) * v.dtype.itemsize for v in dataset.variables.values())
        if claimed > path.stat().st_size:
            raise InputError(f"{path} is truncated: it should hold {claimed:,} bytes of data.")
    if "beamdsl_format" in dataset.ncattrs():
        raise InputError(
            f"{path} holds beamdsl's results, not a recording. Open it with load_results."
        )

    def reopened() -> Any:
        return request.open_files.get(path, netcdf_dataset)

    return samples_among(list(_variables(dataset, reopened)), path, request, _attributes(dataset))


def _attributes(item: Any) -> dict[str, Any]:
    return {name: item.getncattr(name) for name in item.ncattrs()}


def _variables(group: Any, dataset: Callable[[], Any], prefix: str = "") -> Iterator[Variable]:
    for name, stored in group.variables.items():
        is_coordinate = stored.dimensions == (name,)
        if holds_numbers(stored.dtype) and not is_coordinate:
            yield _variable(prefix + name, stored, dataset)
    for name, child in group.groups.items():
        yield from _variables(child, dataset, f"{prefix}{name}/")


def _variable(name: str, stored: Any, dataset: Callable[[], Any]) -> Variable:
    attributes = _attributes(stored)
    # The default fill value of an integer type is also a sample that a converter can give.
    marks_gaps = stored.dtype.kind == "f" or {"_FillValue", "missing_value"} & set(attributes)

    def take(key: Key) -> Values:
        variable = dataset()[name]
        variable.set_auto_mask(bool(marks_gaps))
        values = variable[key or ...]
        if not values.dtype.names and np.ma.is_masked(values):
            return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
        return np.asarray(values)

    return Variable(name, stored.shape, take, stored.dimensions, attributes)
