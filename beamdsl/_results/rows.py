"""Write the rows of some solves into results."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from beamdsl._results.schema import Values


def fill(table: xr.Dataset, places: NDArray[Any], values: Values) -> xr.Dataset:
    """Put `values` at `places`, which are flat indices into `status`. The table may be replaced."""
    index = np.unravel_index(places, table.variables["status"].shape)
    # The status goes last: an interruption before it leaves the cells pending.
    for name in sorted(values, key="status".__eq__):
        rows, variable = values[name], table.variables[name]
        at: tuple[Any, ...] = index
        if "method" not in variable.dims:  # A method that failed must not blank it for the others.
            known = ~np.isnan(rows if rows.ndim == 1 else rows[:, 0])
            rows, at = rows[known], tuple(along[known] for along in index[1:])
        if rows.ndim == 2:
            if (more := rows.shape[1] - variable.shape[-1]) > 0:
                table = table.pad({variable.dims[-1]: (0, more)}, keep_attrs=True)
                variable = table.variables[name]
                variable.values[..., -more:] = _blank_like(rows)
            variable.values[at] = _blank_like(rows)
            at = (*at, slice(rows.shape[1]))
        variable.values[at] = rows
    return table


def _blank_like(rows: NDArray[Any]) -> complex:
    return complex(np.nan, np.nan) if rows.dtype.kind == "c" else np.nan
