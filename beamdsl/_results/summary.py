"""Reduce the trials of a sweep to a table."""

import html
import os
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._checks import Real, real_number, suggestion
from beamdsl._errors import InputError
from beamdsl._results import statistics
from beamdsl._results.dataset import Results
from beamdsl._results.netcdf import load_results
from beamdsl._results.schema import ALWAYS, COUNTED_IN, FAILED, PENDING
from beamdsl._results.summary_text import as_text


class Summary(Results):
    """A Dataset that prints as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        return as_text(self) if self._is_whole() else super().__repr__()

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


def main_variable(results: xr.Dataset) -> str:
    """What says best how the methods did: the SINR, or the dispersion where that is unknown."""
    return "dispersion" if "sinr_db" not in results and "dispersion" in results else "sinr_db"


def error_rates(results: xr.Dataset) -> list[str]:
    """The variables that `BER` made."""
    return [
        str(name)
        for name, each in results.data_vars.items()
        # What is computed from a rate, its logarithm say, may inherit the attribute.
        if each.attrs.get(COUNTED_IN) in results.data_vars
        and each.dtype.kind == "f"
        and not ((each.values < 0) | (each.values > 1)).any()
    ]


def numeric_variable(results: xr.Dataset, name: str) -> xr.DataArray:
    """The variable, with its trials last."""
    names = [str(key) for key, each in results.data_vars.items() if each.dtype.kind in "biuf"]
    if name not in names:
        kept = " Run the sweep with keep='pattern'." if name == "pattern" else ""
        raise InputError(
            f"The results have no real variable {name!r}, only {', '.join(names)}."
            f"{kept or suggestion(name, names)}"
        )
    values = results[name].astype(float).transpose(..., "trial")
    if results[name].dtype.kind == "b" and "units" in values.attrs:
        # A comparison such as sinr_db < 10 inherits a description that is not its own.
        return values.assign_attrs(long_name=name, units="1")
    return values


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


def _is_true_or_false(values: xr.DataArray) -> bool:
    """Files store these as 1 and 0, so the values themselves must tell."""
    if values.name in ALWAYS or values.attrs.get("units", "1") not in ("", "1"):
        return False
    known = values.values[~np.isnan(values.values)]
    return bool(known.size and np.isin(known, (0, 1)).all())


def _interval(
    results: xr.Dataset, values: xr.DataArray, mean: Real, in_power: bool, confidence: float
) -> tuple[str, tuple[Real, Real]]:
    """The name of the confidence interval that suits the values, and its ends."""
    if values.name in error_rates(results):
        bits = results[values.attrs[COUNTED_IN]]
        compared = bits.where(values.notnull()).transpose(*values.dims).values
        count = statistics.independent_bits(values.values, compared, confidence)
        return "Korn–Graubard", statistics.proportion_interval(mean, count, confidence)
    if _is_true_or_false(values):
        count = values.notnull().values.sum(axis=-1)
        return "Clopper–Pearson", statistics.proportion_interval(mean, count, confidence)
    margin = statistics.margin(values.values, in_power, confidence)
    with np.errstate(invalid="ignore"):
        return "Student", (mean - margin, mean + margin)


def summarize(
    results: Any,
    variable: str = "sinr_db",
    *,
    average: str = "db",
    confidence: float = 0.95,
    percentiles: Iterable[float] = (5, 50, 95),
) -> xr.Dataset:
    """Reduce one variable of a sweep's results to statistics over the trials.

    The confidence interval suits the variable. It is Student's in general, and Clopper and
    Pearson's if every value is true or false (1 or 0). For `BER` it is Korn and Graubard's, which
    allows for errors that cluster in a few trials, and bounds a rate that had none.

    Parameters
    ----------
    results : xarray.Dataset or path
        A sweep's results, whole or narrowed, or the file that holds them.
    variable : str, default "sinr_db"
        Any real variable. Results from a recording have no SINR, and give ``dispersion`` for it.
    average : {"db", "power"}, default "db"
        Whether a variable in dB is averaged as it is, or as powers. A few poor trials pull the
        first down, and hardly move the second.
    confidence : float, default 0.95
        The confidence interval's level, between 0 and 1.
    percentiles : iterable of float, default (5, 50, 95)
        Which percentiles of the trials to give, from 0 to 100.

    Returns
    -------
    xarray.Dataset
        It prints as a table. It holds the ``average``, its interval ``ci_low`` to ``ci_high``,
        the percentiles ``p5``, ``p50`` and so on, and the counts ``trials`` (with a value),
        ``failed``, ``pending`` and ``warned``. For the SINR it also holds ``optimal_sinr_db``,
        and ``loss_db`` against that.

    Raises
    ------
    InputError
        If there is no such variable, or it is not in dB and ``average`` is "power".

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(10), bd.QPSK(20), noise_power=0.1)
    >>> methods = {"steered": lambda x, array: array.steering(20)}
    >>> results = bd.Sweep(scene, methods, trials=5).run(progress=False)
    >>> bd.summarize(results, percentiles=[50])
    output SINR in dB, averaged in dB (samples = 200)
    method   average  ±95%    p50  optimum  loss  trials  failed
    steered    20.00  0.00  20.00    20.00  0.00       5       0
    """
    results = sweep_results(results)
    variable = main_variable(results) if variable == "sinr_db" else variable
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
    interval, (low, high) = _interval(results, values, mean, in_power, confidence)
    with np.errstate(invalid="ignore"):
        found = {"average": mean, "ci_low": low, "ci_high": high}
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
            "interval": interval,
            **({"comment": values.attrs["comment"]} if "comment" in values.attrs else {}),
        },
    )
