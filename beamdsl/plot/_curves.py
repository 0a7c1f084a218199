"""An average over the trials, along one axis of a sweep."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from beamdsl._checks import suggestion
from beamdsl._errors import InputError
from beamdsl._results.summary import error_rates, summarize, sweep_results
from beamdsl.plot._series import lines, new_axes
from beamdsl.plot._text import finish, literal, quantity

_BANDS = {
    "confidence": ("ci_low", "ci_high", "95% confidence"),
    "percentiles": ("p5", "p95", "5th to 95th percentile"),
}
_MOST_MARKERS = 20
_MOST_TICKS = 10
_LEAST_LOG_SPAN = 8  # Three doublings. A narrower range reads as well on a linear axis.
_LOG_TIME_SPAN = 20  # Beyond this ratio, the quickest method would lie on a linear axis's floor.
_CROWDED_LETTERS = 50  # About as many as fit side by side under a panel.
_EMPTY_LOG_RANGE = 1e-6, 1


def _is_numeric(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "iuf" and bool(np.isfinite(coordinate.values).all())


def natural_axis(data: xr.Dataset | xr.DataArray) -> str:
    """The axis with the most values, or the method if no axis has several."""
    axes = [dim for dim in data.dims if dim not in ("method", "trial") and data.sizes[dim] > 1]
    return str(max(axes, key=lambda dim: data.sizes[dim], default="method"))


def _set_scale(ax: Axes, ticks: Any) -> None:
    """Logarithmic, if the values are spaced more evenly that way."""
    if len(ticks) < 3 or ticks[0] <= 0 or ticks[-1] < _LEAST_LOG_SPAN * ticks[0]:
        return
    steps, ratios = np.diff(ticks), np.diff(np.log(ticks))
    if ratios.max() / ratios.min() < steps.max() / steps.min():
        ax.set_xscale("log")
        if len(ticks) <= _MOST_TICKS:
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.xaxis.set_minor_locator(NullLocator())


def _draw_optimum(ax: Axes, summary: xr.Dataset, along: str, x: Any, joined: bool) -> None:
    rows = summary["optimal_sinr_db"].transpose(..., along).values.reshape(-1, len(x))
    look: dict[str, Any] = {"linestyle": (0, (1, 1.5)), "marker": "_" if len(x) == 1 else ""}
    if not joined:
        look = {"linestyle": "", "marker": "_", "markersize": 22}
    for row in np.unique(rows.round(9), axis=0):
        ax.plot(x, row, color="black", linewidth=1.2, label="optimum", zorder=1.5, **look)


def _curves(
    summary: xr.Dataset, ax: Axes | None, along: str | None, centre: str, band: str | None
) -> Axes:
    if band is not None and band not in list(_BANDS):
        raise InputError(f"band must be 'confidence', 'percentiles' or None, not {band!r}.")
    along = natural_axis(summary) if along is None else along
    if along not in (names := list(map(str, summary.coords))):
        raise InputError(
            f"There is no axis {along!r} to plot along, only {', '.join(names)}."
            + suggestion(along, names)
        )
    if along not in summary.dims:
        summary = summary.expand_dims(along)
    if joined := _is_numeric(summary[along]):
        summary = summary.sortby(along)
    x = summary[along].values if joined else np.arange(summary.sizes[along])
    ax = new_axes(ax)
    across = [dim for dim in summary["average"].dims if dim != along]
    unlabelled = summary.drop_vars(along)
    series = list(lines(unlabelled, across, ax, markers=len(x) <= _MOST_MARKERS or not joined))
    for number, (part, look) in enumerate(series):
        # Points that share a label stand side by side.
        at = x if joined else x + 0.5 * ((number + 0.5) / len(series) - 0.5)
        if not joined:
            look["linestyle"] = ""
        ax.plot(at, part[centre].values, markersize=4 if joined else 6, **look)
        if band is not None:
            low, high = (part[name].values for name in _BANDS[band][:2])
            if joined and len(x) > 1:
                ax.fill_between(at, low, high, color=look["color"], alpha=0.2, linewidth=0)
            else:
                ax.vlines(at, low, high, color=look["color"], alpha=0.6)
    if "optimal_sinr_db" in summary:
        _draw_optimum(ax, summary, along, x, joined)
    if joined:
        ax.update_datalim(np.column_stack([x, x]), updatey=False)  # Points with no value too.
        _set_scale(ax, x)
        if x.dtype.kind in "iu" and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
    else:
        labels = [literal(label) for label in summary[along].values.tolist()]
        crowded = len(labels) * max(map(len, labels)) > _CROWDED_LETTERS
        ax.set_xticks(x, labels, rotation=35 * crowded, ha="right" if crowded else "center")
        ax.set_xlim(-0.5, len(x) - 0.5)
    ax.set_xlabel(quantity(along, summary[along].attrs))
    label = quantity(summary.attrs["variable"], summary.attrs)
    ax.set_ylabel(f"{label}\n{_what_is_drawn(summary, centre, band)}")
    return finish(ax, summary)


def _what_is_drawn(summary: xr.Dataset, centre: str, band: str | None) -> str:
    text = "median" if centre == "p50" else "mean"
    if centre == "average" and summary.attrs["units"] == "dB":
        text += f" in {summary.attrs['averaged_in']}"
    if band is not None:
        text += f", {_BANDS[band][2]}"
    if "failed" in summary and (failed := int(summary["failed"].sum())):
        text += f"; {failed:,} failed"
    return text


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
    return _curves(summary, ax, along, "average", band)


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
        return _curves(summary, ax, along, "average", band)
    is_positive = summary["average"] > 0
    left_out = int((summary["average"] <= 0).sum())
    drawn = ("average", "ci_low", "ci_high", "p5", "p95")
    shown = summary.assign({each: summary[each].where(is_positive) for each in drawn})
    ax = _curves(shown, ax, along, "average", band)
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
    ax = _curves(summary, ax, along, "average" if band == "confidence" else "p50", band)
    low, high = ax.dataLim.intervaly
    if low > 0 and high > _LOG_TIME_SPAN * low:
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear" and high > 0:
        ax.set_ylim(0, 1.05 * high, auto=None)
    ax.yaxis.set_major_formatter(EngFormatter("s"))
    return ax
