"""Read and write result files."""

import numbers
import os
import reprlib
from pathlib import Path
from typing import Any

import xarray as xr

from beamdsl._errors import InputError
from beamdsl._results.dataset import selectable
from beamdsl._results.encoding import decode, encode
from beamdsl._results.journal import read_journal, remove_journal
from beamdsl._results.lock import sole_writer
from beamdsl._results.rows import fill
from beamdsl._results.schema import NEWEST
from beamdsl._runtime.files import (
    PathLike,
    cannot_write,
    check_netcdf_path,
    is_full_disk,
    open_netcdf,
    real_path,
    replacing,
    write_netcdf,
)
from beamdsl._runtime.memory import memory_bytes

STAMP = {"beamdsl_format": "sweep", "beamdsl_format_version": NEWEST["sweep"]}
_HEADER_BYTES = 2**17


def _check_stamp(path: PathLike, attrs: dict[Any, Any]) -> None:
    kind, version = attrs.get("beamdsl_format"), attrs.get("beamdsl_format_version")
    if not isinstance(kind, str) or not isinstance(version, numbers.Integral):
        raise InputError(f"{path} is a netCDF file, but not one of beamdsl's results.")
    if kind not in NEWEST or int(version) > NEWEST[kind]:
        raise InputError(
            f"{path} was written by a newer beamdsl ({kind} format {version}, where this one "
            f"reads up to {NEWEST.get(kind, 'none')}). Upgrade beamdsl to open it."
        )


def read(path: PathLike) -> xr.Dataset:
    """The file with its journal, if an unfinished run left one."""
    from beamdsl._recordings.formats.hdf5_checks import check_hdf5  # Workers have no use for h5py.

    file = real_path(path)
    if not file.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        check_hdf5(file, text_variables=True)
        with open_netcdf(file) as opened:
            store = xr.backends.NetCDF4DataStore(opened)
            stored = xr.open_dataset(store, decode_times=False, decode_timedelta=False)
            _check_stamp(path, stored.attrs)
            if stored.nbytes > memory_bytes():
                raise InputError(
                    f"{path} holds {stored.nbytes / 1e9:,.0f} GB, more than this computer's "
                    "memory. Read a part of it with xarray.open_dataset."
                )
            results = decode(stored.load())
        if run := results.attrs.pop("journal", None):
            for places, values in read_journal(file, run):
                results = fill(results, places, values)
    except (InputError, PermissionError):
        raise
    except (OSError, RuntimeError, ValueError, LookupError, AttributeError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} is not a result file, or is damaged ({cause}).") from error
    return results


def _check_room(empty_file: Path, size: int) -> None:
    """HDF5 does not say that a disk is full, and some versions crash after meeting one."""
    if hasattr(os, "posix_fallocate"):
        with empty_file.open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if is_full_disk(error):
                    raise


def write(results: xr.Dataset, path: Path) -> None:
    check_netcdf_path(path)
    stored = encode(results)
    try:
        with replacing(path) as temporary:
            _check_room(temporary, stored.nbytes + _HEADER_BYTES)
            write_netcdf(stored, temporary)
    except (OSError, RuntimeError) as error:
        raise cannot_write(path, error) from error


def load_results(path: PathLike) -> xr.Dataset:
    """A file written by a sweep or by `beamdsl solve`, as a Dataset in memory.

    Weights are complex again, and the file is closed. A sweep may still be writing it.
    """
    return selectable(read(path))


def save_results(results: xr.Dataset, path: PathLike) -> None:
    """Write results, whole or narrowed, so that `load_results` gives them back.

    A file that is already at `path` is replaced, but only once the new one is complete.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"save_results takes a Dataset and then a path, not {reprlib.repr(results)}. "
            "For one variable, use results[['sinr_db']]."
        )
    with sole_writer(path) as target:
        try:
            write(results.assign_attrs({**STAMP, **results.attrs}), target)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"netCDF cannot hold these results: {error}") from error
        remove_journal(target)
