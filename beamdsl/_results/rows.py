"""Move the rows of some solves into and out of results.

Rows go into a *table*: results in which every variable has a value for each method. A *place* is
a flat index into its `status`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from beamdsl._results.schema import LACKS_METRICS, PENDING, SHARED, TAP, Values

_ROUNDING = 1e-6  # In dB or degrees. Another computer or release may round a value otherwise.


def as_table(results: xr.Dataset) -> xr.Dataset:
    """The results, with what the methods share repeated for each that has run."""
    status = results.variables["status"]
    repeated = {}
    for name in SHARED:
        if name in results.data_vars and "method" not in (shared := results[name].variable).dims:
            inner = [dim for dim in shared.dims if dim not in status.dims]
            each = shared.where(status != PENDING).transpose(*status.dims, *inner)
            repeated[name] = each.dims, each.values, shared.attrs
    return results.assign(repeated)


def as_stored(table: xr.Dataset) -> xr.Dataset:
    """The table without what it says twice, or need no longer say."""
    once = {}
    for name in SHARED:
        if name in table.data_vars:
            each = table.variables[name]  # `method` is its first dimension.
            lowest, highest = np.fmin.reduce(each.values), np.fmax.reduce(each.values)
            if np.allclose(lowest, highest, rtol=0, atol=_ROUNDING, equal_nan=True):
                once[name] = each.dims[1:], highest, each.attrs
    table = table.assign(once)
    if LACKS_METRICS in table and not table[LACKS_METRICS].values.any():
        return table.drop_vars(LACKS_METRICS)
    return table


def has_taps(results: xr.Dataset) -> bool:
    return "weights" in results and results["weights"].ndim == results["status"].ndim + 2


def with_tap_dimension(table: xr.Dataset, taps: int = 1) -> xr.Dataset:
    """The table, with its weights on the first of `taps` taps."""
    weights = table.variables["weights"]
    tapped = (*weights.dims, TAP), weights.values[..., None], weights.attrs
    return _widened(table.assign(weights=tapped), "weights", TAP, taps)


def _blank(dtype: np.dtype[Any]) -> Any:
    return complex(np.nan, np.nan) if dtype.kind == "c" else np.nan


def _widened(table: xr.Dataset, name: str, dim: Any, size: int) -> xr.Dataset:
    if (more := size - table.sizes[dim]) <= 0:
        return table
    blank = _blank(table[name].dtype)
    return table.pad({dim: (0, more)}, constant_values=blank, keep_attrs=True)


def take(table: xr.Dataset, places: NDArray[Any], names: Iterable[str]) -> Values:
    index = np.unravel_index(places, table.variables["status"].shape)
    return {name: table.variables[name].values[index] for name in names if name in table}


def fill(table: xr.Dataset, places: NDArray[Any], values: Values) -> xr.Dataset:
    """Put `values` at `places`. The table is replaced if the rows are longer than its own."""
    index = np.unravel_index(places, table.variables["status"].shape)
    # What says that the work is done goes last, so that an interruption leaves it to be done.
    names = values.keys() & table.variables.keys()
    for name in sorted(names, key=lambda name: name in ("status", LACKS_METRICS)):
        rows = values[name]
        if rows.ndim > 1:
            if rows.ndim == 3 and not has_taps(table):
                table = with_tap_dimension(table)
            inner = table.variables[name].dims[len(index) :]
            rows = rows[..., None] if len(inner) == rows.ndim else rows
            for dim, size in zip(inner, rows.shape[1:], strict=True):
                table = _widened(table, name, dim, size)
            table.variables[name].values[index] = _blank(rows.dtype)
        at: Any = (*index, *map(slice, rows.shape[1:]))
        table.variables[name].values[at] = rows
    return table
