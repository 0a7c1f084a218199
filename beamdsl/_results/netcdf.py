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
from beamdsl._results.rows import as_stored, as_table, fill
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
_HEADER_BYTES = 2**17  # More than the names and attributes of a usual file take.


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
            table = as_table(results)
            for places, values in read_journal(file, run):
                table = fill(table, places, values)
            results = as_stored(table)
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
    """Read a file that a sweep, `save_results` or ``beamdsl solve`` wrote.

    A sweep may still be writing the file, or may have been killed. All that it had done is read.

    Parameters
    ----------
    path : str or path
        A netCDF file from this release or an earlier one.

    Returns
    -------
    xarray.Dataset
        It is in memory, with complex weights, and the file is closed.

    Raises
    ------
    InputError
        If the file is missing, damaged, not beamdsl's, or from a newer release.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20))
    >>> _ = bd.Sweep(scene, {"blind": bd.blind()}, trials=3).run("loaded.nc", progress=False)
    >>> bd.load_results("loaded.nc").sinr_db.sel({"method": "blind"}).dims
    ('trial',)
    """
    return selectable(read(path))


def save_results(results: xr.Dataset, path: PathLike) -> None:
    """Write results, whole or narrowed, so that `load_results` gives them back.

    Parameters
    ----------
    results : xarray.Dataset
        From `Sweep.run` or `load_results`, with any selection or added variables.
    path : str or path
        A file that is already there is replaced, but only once the new one is complete.

    Raises
    ------
    InputError
        If the file cannot be written, a sweep is writing it, or netCDF cannot hold a value.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20))
    >>> results = bd.Sweep(scene, {"blind": bd.blind()}, trials=3).run(progress=False)
    >>> bd.save_results(results.sel(trial=[0, 2]), "part.nc")
    >>> bd.load_results("part.nc").trial.values
    array([0, 2])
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
