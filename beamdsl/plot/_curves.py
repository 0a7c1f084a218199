"""An average over the trials, along one axis of a sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from beamdsl._errors import InputError
from beamdsl._results.summary import error_rates, summarize, sweep_results
from beamdsl.plot._summaries import draw_summary

_LOG_TIME_SPAN = 20  # Beyond this ratio, the quickest method would lie on a linear axis's floor.
_EMPTY_LOG_RANGE = 1e-6, 1


def sinr(
    results: xr.Dataset,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    average: str = "db",
    band: str | None = "confidence",
    optimum: bool = True,
) -> Axes:
    """Draw the mean SINR along one axis, with a line for each method and each other point.

    Results from a recording have no SINR, and their dispersion is drawn in its place.

    Parameters
    ----------
    results : xarray.Dataset
        A sweep's results, whole or narrowed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    along : str, optional
        The horizontal axis. The default is the one with the most values.
    average : {"db", "power"}, default "db"
        How a variable in dB is averaged, as in `summarize`.
    band : {"confidence", "percentiles", None}, default "confidence"
        The 95% confidence interval of the mean, or the 5th to 95th percentile of the trials.
    optimum : bool, default True
        Also draw the highest SINR that any weights reach.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If there is no such axis, or there would be over 64 lines.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> sweep = bd.Sweep(scene, {"blind": bd.blind()}, {"samples": [50, 100]}, trials=3)
    >>> bd.plot.sinr(sweep.run(progress=False)).get_xlabel()
    'number of samples'
    """
    summary = summarize(results, average=average)
    if not optimum:
        summary = summary.drop_vars("optimal_sinr_db", errors="ignore")
    return draw_summary(summary, ax, along, "average", band)


def metric(
    results: xr.Dataset,
    name: str,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    average: str = "db",
    band: str | None = "confidence",
    log: bool | None = None,
) -> Axes:
    """Draw the mean of a metric, or of any other variable, as `sinr` does.

    Parameters
    ----------
    results : xarray.Dataset
        A sweep's results, whole or narrowed.
    name : str
        The variable.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    along : str, optional
        The horizontal axis. The default is the one with the most values.
    average : {"db", "power"}, default "db"
        How a variable in dB is averaged, as in `summarize`.
    band : {"confidence", "percentiles", None}, default "confidence"
        The 95% confidence interval of the mean, or the 5th to 95th percentile of the trials.
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for `BER` only. A mean of zero
        has no place on such an axis, so that point is left out.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If there is no such variable or axis, or there would be over 64 lines.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> sweep = bd.Sweep(scene, {"blind": bd.blind()}, {"samples": [50, 100]}, trials=3)
    >>> bd.plot.metric(sweep.run(progress=False), "dispersion", log=True).get_yscale()
    'log'
    """
    results = sweep_results(results)
    summary = summarize(results, name, average=average)
    if not (name in error_rates(results) if log is None else log):
        return draw_summary(summary, ax, along, "average", band)
    is_positive = summary["average"] > 0
    left_out = int((summary["average"] <= 0).sum())
    drawn = ("average", "ci_low", "ci_high", "p5", "p95")
    shown = summary.assign({each: summary[each].where(is_positive) for each in drawn})
    ax = draw_summary(shown, ax, along, "average", band)
    if not np.isfinite(ax.dataLim.minposy):
        ax.set_ylim(_EMPTY_LOG_RANGE, auto=None)
    ax.set_yscale("log")
    if left_out:
        what = "with no errors" if name in error_rates(results) else "at or below zero"
        points = "1 point" if left_out == 1 else f"{left_out:,} points"
        ax.set_ylabel(f"{ax.get_ylabel()}\n{points} {what} left out")
    return ax


def timing(
    results: xr.Dataset,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    part: str = "total",
    band: str | None = "percentiles",
) -> Axes:
    """Draw the median time of a solve along one axis.

    Parameters
    ----------
    results : xarray.Dataset
        A sweep's results, whole or narrowed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    along : str, optional
        The horizontal axis. The default is the one with the most values.
    part : {"total", "solve", "compile"}, default "total"
        Which time to draw. Compiling is the checking and lowering of the model.
    band : {"confidence", "percentiles", None}, default "percentiles"
        The 95% confidence interval of the mean, or the 5th to 95th percentile of the trials.
        With the first, the line is the mean.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If there is no such axis, or there would be over 64 lines.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> sweep = bd.Sweep(scene, {"blind": bd.blind()}, {"samples": [50, 100]}, trials=3)
    >>> bd.plot.timing(sweep.run(progress=False)).get_ylabel().splitlines()
    ['time per solve', 'median, 5th to 95th percentile']
    """
    if part not in ("total", "solve", "compile"):
        raise InputError(f"part must be 'total', 'solve' or 'compile', not {part!r}.")
    results = sweep_results(results)
    name = "compile_seconds" if part == "compile" else "solve_seconds"
    if part == "total" and {"compile_seconds", "solve_seconds"} <= set(results.data_vars):
        total = results["compile_seconds"] + results["solve_seconds"]
        results = results.assign({name: total.assign_attrs(long_name="time per solve", units="s")})
    summary = summarize(results, name).assign_attrs(units="")  # Each tick has its own.
    ax = draw_summary(summary, ax, along, "average" if band == "confidence" else "p50", band)
    low, high = ax.dataLim.intervaly
    if low > 0 and high > _LOG_TIME_SPAN * low:
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear" and high > 0:
        ax.set_ylim(0, 1.05 * high, auto=None)
    ax.yaxis.set_major_formatter(EngFormatter("s"))
    return ax
