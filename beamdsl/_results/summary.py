"""Reduce the trials of a sweep to a table."""

import html
import os
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._checks import real_number
from beamdsl._errors import InputError
from beamdsl._results import statistics
from beamdsl._results.dataset import Results
from beamdsl._results.netcdf import load_results
from beamdsl._results.schema import FAILED, PENDING
from beamdsl._results.summary_text import as_table
from beamdsl._results.text import suggestion


class Summary(Results):
    """A Dataset that prints as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        return as_table(self) if self._is_whole() else super().__repr__()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _is_whole(self) -> bool:
        return "averaged_in" in self.attrs and {"average", "trials"} <= set(self.data_vars)


def sweep_results(results: Any) -> xr.Dataset:
    """The results of a sweep, whole or narrowed, with a `trial` dimension; or those in a file."""
    if isinstance(results, str | os.PathLike):
        results = load_results(results)
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"Give the Dataset from Sweep.run or load_results, not {reprlib.repr(results)}."
        )
    if "trial" not in results.coords:
        raise InputError("These are not a sweep's results, or their trials have been averaged.")
    if empty := [str(dim) for dim, size in results.sizes.items() if not size]:
        raise InputError(f"These results are empty: nothing is selected along {empty[0]}.")
    return results if "trial" in results.dims else results.expand_dims("trial")


def numeric_variable(results: xr.Dataset, name: str) -> xr.DataArray:
    """The variable, with its trials last."""
    names = [str(key) for key, each in results.data_vars.items() if each.dtype.kind in "biuf"]
    if name not in names:
        kept = " Run the sweep with keep='pattern'." if name == "pattern" else ""
        raise InputError(
            f"The results have no real variable {name!r}, only {', '.join(names)}."
            f"{kept or suggestion(name, names)}"
        )
    return results[name].astype(float).transpose(..., "trial")


def _counts(results: xr.Dataset, values: xr.DataArray) -> dict[str, xr.DataArray]:
    flags = {"trials": values.notnull()}
    if "status" in results:
        flags |= {"failed": results["status"] == FAILED, "pending": results["status"] == PENDING}
    if "warnings" in results:
        flags["warned"] = results["warnings"] > 0
    return {
        name: flag.sum("trial").drop_attrs(deep=False)
        for name, flag in flags.items()
        if set(flag.dims) <= set(values.dims)
    }


def summarize(
    results: Any,
    variable: str = "sinr_db",
    *,
    average: str = "db",
    confidence: float = 0.95,
    percentiles: Iterable[float] = (5, 50, 95),
) -> xr.Dataset:
    """Statistics of one variable over the trials, as a Dataset that prints as a table.

    It holds the `average`, its confidence interval `ci_low` to `ci_high`, the percentiles `p5`,
    `p50` and so on, and the counts `trials` (with a value), `failed`, `pending` and `warned`.
    For the SINR it also holds `optimal_sinr_db`, and `loss_db` against that.

    A variable in dB is averaged as it is, or with `average="power"` as powers. A few poor trials
    pull the first down, and hardly move the second.
    """
    results = sweep_results(results)
    values = numeric_variable(results, variable)
    units = values.attrs.get("units", "dB" if variable in ("sinr_db", "pattern") else "")
    if average not in ("db", "dB", "power"):
        raise InputError(f"average must be 'db' or 'power', not {average!r}.")
    if (in_power := average == "power") and units != "dB":
        raise InputError(f"Only a variable in dB can be averaged in power, and {variable} is not.")
    if not 0 < real_number("confidence", confidence) < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95, not {confidence:g}.")
    levels = [
        real_number("A percentile", level, at_least=0, at_most=100)
        for level in (percentiles if np.iterable(percentiles) else [percentiles])
    ]
    names = [f"p{level:g}".replace(".", "_") for level in levels]
    if clashes := set(names) & set(values.coords):
        raise InputError(f"The percentile {min(clashes)} has the name of an axis. Rename the axis.")

    mean = statistics.average(values.values, in_power)
    margin = statistics.margin(values.values, in_power, confidence)
    with np.errstate(invalid="ignore"):
        found = {"average": mean, "ci_low": mean - margin, "ci_high": mean + margin}
        found |= zip(names, statistics.percentiles(values.values, levels), strict=True)
        if variable == "sinr_db" and "optimal_sinr_db" in results:
            # Over the same trials, or a method that fails on the hard ones could beat the optimum.
            optimum = results["optimal_sinr_db"].where(values.notnull()).transpose(*values.dims)
            found["optimal_sinr_db"] = statistics.average(optimum.values, in_power)
            found["loss_db"] = found["optimal_sinr_db"] - mean
    unit = {"units": units} if units else {}
    return Summary(
        {name: (values.dims[:-1], each, unit) for name, each in found.items()}
        | _counts(results, values),
        {name: each for name, each in values.coords.items() if "trial" not in each.dims},
        {
            "variable": variable,
            "long_name": values.attrs.get("long_name", variable),
            "units": units,
            "averaged_in": ("power" if in_power else "dB") if units == "dB" else "its own units",
            "confidence": confidence,
        },
    )
