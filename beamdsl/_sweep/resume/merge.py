"""Join a sweep's grid with a file's in one table, and take the sweep's own part out again."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from beamdsl._errors import InputError, warn
from beamdsl._results import rows, schema
from beamdsl._runtime.memory import memory_bytes
from beamdsl._sweep.plan import Plan

Coordinates = Mapping[str, NDArray[Any]]


def _united(stored: NDArray[Any], declared: NDArray[Any]) -> NDArray[Any]:
    stored = np.array(np.atleast_1d(stored).tolist())
    if np.isin(stored, declared).all() and len(declared) > len(stored):
        return declared
    added = declared[~np.isin(declared, stored)]
    if not added.size:
        return stored
    both = np.concatenate([stored, added])
    return both if both.dtype.kind == "U" else np.sort(both)


def _warn_of_twins(name: str, stored: NDArray[Any], declared: NDArray[Any]) -> None:
    """3 * 0.1 is not 0.3, so a grid that is spelt another way gains points that print alike."""
    if declared.dtype.kind != "f":
        return
    old = {f"{value:.12g}": value for value in stored.tolist()}
    for new in declared[~np.isin(declared, stored)].tolist():
        if (twin := old.get(f"{new:.12g}")) is not None:
            warn(
                f"The file has {name}={twin!r} and this sweep has {new!r}. They count as two "
                "points, with different draws. To reuse the stored trials, give the stored value."
            )
            return


def positions(coordinates: Coordinates, table: xr.Dataset) -> list[NDArray[np.intp]]:
    """Where the labels of `coordinates` lie in `table`, for each dimension."""
    return [table.indexes[name].get_indexer(labels) for name, labels in coordinates.items()]


def _blank_table(plan: Plan, coordinates: Coordinates, widths: Mapping[Any, int]) -> xr.Dataset:
    sizes = {name: len(labels) for name, labels in coordinates.items()}
    columns = plan.columns()
    row_bytes = sum(
        np.dtype(column.dtype).itemsize * widths.get(column.inner, 1) for column in columns.values()
    )
    if 2 * (needed := math.prod(sizes.values()) * row_bytes) > memory_bytes():
        raise InputError(
            f"The results of {math.prod(sizes.values()):,} solves would take {needed / 1e9:,.0f} "
            "GB, over half of this computer's memory. Take fewer trials, or keep less."
        )
    described = {}
    for name, labels in coordinates.items():
        usual = schema.Column(schema.LONG_NAMES.get(name, name))
        described[name] = name, labels, plan.column_of(name, usual).attrs
    if plan.azimuths is not None:
        described["azimuth"] = "azimuth", plan.azimuths, schema.AZIMUTH.attrs
    variables = {}
    for name, column in columns.items():
        shape = sizes | ({column.inner: widths.get(column.inner, 1)} if column.inner else {})
        blank = np.empty(tuple(shape.values()), column.dtype)
        blank.fill(column.blank)
        variables[name] = tuple(shape), blank, column.attrs
    return xr.Dataset(coords=described).assign(variables)


def _with_metrics_due(plan: Plan, stored: xr.Dataset) -> xr.Dataset:
    """If the plan has a metric that the file has not, every solve that worked lacks it."""
    if plan.metrics.keys() <= stored.data_vars.keys():
        return stored
    worked = (stored["status"] != schema.PENDING) & (stored["status"] != schema.FAILED)
    return stored.assign({schema.LACKS_METRICS: worked})


def lay_out(plan: Plan, stored: xr.Dataset | None, sensors: int) -> xr.Dataset:
    """A table for the plan's grid that also holds everything `stored`."""
    coordinates = plan.grid.coordinates()
    widths = {"sensor": sensors, "azimuth": 0 if plan.azimuths is None else len(plan.azimuths)}
    if stored is None:
        return _blank_table(plan, coordinates, widths)
    before = {name: np.atleast_1d(stored[name].values) for name in coordinates}
    for axis, labels in coordinates.items():
        _warn_of_twins(axis, before[axis], labels)
    united = {name: _united(before[name], labels) for name, labels in coordinates.items()}
    table = _blank_table(plan, united, {**widths, **stored.sizes})
    places = dict(zip(before, positions(before, table), strict=True))
    stored = _with_metrics_due(plan, rows.as_table(stored))
    if rows.has_taps(stored):
        table = rows.with_tap_dimension(table, stored.sizes[schema.TAP])
    if schema.LACKS_METRICS in stored:
        column, status = schema.LACKS_METRICS_COLUMN, table["status"]
        blank = np.full(status.shape, column.blank, column.dtype)
        table[schema.LACKS_METRICS] = status.dims, blank, column.attrs
    index = np.ix_(*places.values())
    for name in table.data_vars.keys() & stored.data_vars.keys():
        variable = table.variables[name]
        variable.values[index] = stored[name].variable.set_dims(variable.dims).values
        if stored[name].attrs.get("units") == "1" and name not in plan.units:
            variable.attrs["units"] = "1"  # The values have shown it to be true or false.
    table.attrs = dict(stored.attrs)
    return table


def as_shown(table: xr.Dataset, plan: Plan) -> xr.Dataset:
    """The table as it is stored. An axis that was given as one bare value is no dimension."""
    return rows.as_stored(table).squeeze(
        [name for name in plan.grid.fixed if table.sizes[name] == 1]
    )


def _longest_row(table: xr.Dataset, dim: Any) -> int:
    padded = next(each for each in table.data_vars.values() if dim in each.dims)
    used = padded.notnull().any([other for other in padded.dims if other != dim])
    return int(np.flatnonzero(used).max(initial=0)) + 1


def declared_part(table: xr.Dataset, plan: Plan) -> xr.Dataset:
    """Only the plan's own grid, in its own order, as a run without a file would give it."""
    coordinates = plan.grid.coordinates()
    for name, at in zip(coordinates, positions(coordinates, table), strict=True):
        if not np.array_equal(at, np.arange(table.sizes[name])):
            table = table.isel({name: at})
    declared = {name: (name, labels, table[name].attrs) for name, labels in coordinates.items()}
    table = table.assign_coords(declared)
    for dim in {column.inner for column in plan.columns().values()} & set(schema.RAGGED):
        table = table.isel({dim: slice(_longest_row(table, dim))})
    if rows.has_taps(table):
        taps = _longest_row(table, schema.TAP)
        table = table.isel({schema.TAP: slice(taps) if taps > 1 else 0})
    return as_shown(table, plan)
