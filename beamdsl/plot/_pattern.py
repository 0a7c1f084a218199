"""Beam patterns, of one solution or averaged over a sweep."""

import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from beamdsl._checks import Real, real_array, real_number
from beamdsl._errors import InputError
from beamdsl._model.beam import gain_db
from beamdsl._results.beams import azimuth_grid, mark_columns, weights_of
from beamdsl._results.schema import AZIMUTH
from beamdsl._results.summary import numeric_variable, summarize, sweep_results
from beamdsl.plot._series import lines, new_axes
from beamdsl.plot._text import finish, literal, quantity

_MOST_DIRECTIONS = 16  # More than these are random, and marking them would hide the pattern.
_STEP = 0.125  # Degrees.
_LEGEND_COLUMNS = 4
_CLEARANCE = 0.04  # Of the axes' height: above the peak, and below the legend.
_MOST_HEADROOM = 0.6


def _of_solution(solution: Any, scene: Any, azimuths: ArrayLike | None) -> xr.Dataset:
    """The pattern and the marks of one solution, laid out as a sweep keeps them."""
    if not hasattr(solution, "weights"):
        raise InputError(f"Give a solution or a sweep's results, not {reprlib.repr(solution)}.")
    array = getattr(solution, "array", None) or getattr(scene, "array", None)
    if array is None:
        raise InputError(
            "A pattern needs the array's geometry. Solve with an array, as in "
            "model.solve(x, ULA(4)), or give scene=."
        )
    marks = mark_columns(solution)
    if azimuths is None:
        grid, exact = azimuth_grid(array, _STEP), np.array(marks["constraint_from"])
        azimuths = np.append(grid, exact[(grid[0] <= exact) & (exact <= grid[-1])])  # For nulls.
    angles = np.unique(real_array("azimuths", azimuths))
    gain = gain_db(weights_of(solution, array.sensors), array.steering(angles))
    data = xr.Dataset({"pattern": ("azimuth", gain, {"units": "dB"})}, {"azimuth": angles})
    return data.assign({name: ("constraint_index", each) for name, each in marks.items() if each})


def _distinct_rows(*columns: Any) -> Real:
    rows = np.column_stack([np.ravel(column) for column in columns])
    distinct = np.unique(rows[~np.isnan(rows).any(axis=1)], axis=0)
    return distinct if len(distinct) <= _MOST_DIRECTIONS else distinct[:0]


class _Canvas:
    """Axes that take degrees, be they Cartesian or polar."""

    def __init__(self, ax: Axes, lo: float, hi: float) -> None:
        self.ax, self.lo, self.hi = ax, lo, hi
        self.is_polar = ax.name == "polar"

    def x(self, degrees: Any) -> Any:
        return np.radians(degrees) if self.is_polar else degrees

    def in_view(self, azimuth: float) -> float:
        """The same direction within the span, if it has one there; a line mirrors its back."""
        turned = self.lo + (azimuth - self.lo) % 360
        mirrored = self.lo + (180 - azimuth - self.lo) % 360
        return mirrored if turned > self.hi and (self.lo, self.hi) == (-90, 90) else turned

    def directions(self, azimuths: Iterable[float], label: str, color: str, marker: str) -> None:
        for azimuth in map(self.in_view, azimuths):
            if azimuth <= self.hi:
                self.ax.axvline(
                    self.x(azimuth),
                    label=label,
                    color=color,
                    linestyle=":",
                    linewidth=1,
                    marker=marker,
                    markevery=[1],
                    clip_on=False,
                    zorder=1.8,
                )

    def bound(self, start: float, end: float, level: float) -> None:
        span = np.append(np.arange(self.lo, self.hi, _STEP), self.hi)
        inside = (span - start) % 360 <= (end - start if end >= start else (end - start) % 360)
        levels = np.where(inside, level, np.nan)
        self.ax.plot(self.x(span), levels, color="black", linewidth=1.5, label="upper bound")

    def frame(self, floor: float, top: float, what: str) -> None:
        ax: Any = self.ax
        ax.set_ylim(floor, top)
        if self.is_polar:
            ax.set_theta_zero_location("N")
            ax.set_theta_direction(-1)
            last = self.hi - (self.hi - self.lo >= 360)  # All round, the ends are one direction.
            ax.set_xticks(np.radians([at for at in range(-360, 361, 30) if self.lo <= at <= last]))
            ax.set_thetalim(np.radians(self.lo), np.radians(self.hi))
            ax.set_yticks([at for at in MaxNLocator(4).tick_values(floor, top) if floor < at < top])
            ax.set_xlabel(what)
        else:
            ax.locator_params(axis="x", steps=[1, 1.5, 3, 6, 10])
            ax.set(xlim=(self.lo, self.hi), xlabel=quantity("azimuth", AZIMUTH.attrs), ylabel=what)


def _mark(canvas: _Canvas, data: xr.Dataset, scene: Any, peak: float) -> None:
    sources = np.empty((0, 1))
    if scene is not None:
        sources = np.array([[source.azimuth for source in scene.sources]])
    elif "source_azimuth" in data:
        sources = data["source_azimuth"].transpose(..., "source_index").values
    canvas.directions(_distinct_rows(sources[..., 0]).flat, "desired source", "tab:green", "v")
    canvas.directions(_distinct_rows(sources[..., 1:]).flat, "interferer", "tab:red", "v")
    if "constraint_db" not in data:
        return
    marks = _distinct_rows(*(data[f"constraint_{name}"] for name in ("from", "to", "db")))
    for start, end, level in marks:
        if level == -np.inf:
            canvas.directions([start], "null", "black", "x")
        elif start == end and level == 0:
            canvas.directions([start], "look direction", "black", "|")
        else:
            canvas.bound(start, end, level + _look_gain(data, marks, canvas, peak))


def _look_gain(data: xr.Dataset, marks: Real, canvas: _Canvas, peak: float) -> float:
    """The drawn gain towards the look direction, which bounds are measured from."""
    looks = marks[(marks[:, 0] == marks[:, 1]) & (marks[:, 2] == 0), 0]
    if not looks.size:
        return peak
    at_look = data["pattern"].sel(azimuth=canvas.in_view(looks[0]), method="nearest")
    return float(at_look.where(data["constraint_db"].notnull().any("constraint_index")).mean())


def pattern(
    solution: Any,
    ax: Axes | None = None,
    *,
    scene: Any = None,
    polar: bool = False,
    azimuths: ArrayLike | None = None,
    average: str = "power",
    normalize: bool = True,
    range_db: float = 70.0,
    label: str | None = None,
) -> Axes:
    """Draw the power gain against azimuth, with the sources and the constraints marked.

    For weights with taps, it is the gain for a white signal, summed over the taps.

    Parameters
    ----------
    solution : Solution, Beam or xarray.Dataset
        One solution, a solution file, or the results of a sweep with ``keep="pattern"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    scene : Scene, optional
        Its sources are marked, and its array is used if the solution has none.
    polar : bool
        Whether a new figure has polar axes.
    azimuths : array_like, optional
        Where to evaluate one solution, in degrees. By default, over the array's field of view.
    average : {"power", "db"}
        How a sweep's trials are averaged.
    normalize : bool
        Whether each pattern's peak is put at 0 dB.
    range_db : float
        How far the plot reaches below the peak.
    label : str, optional
        The pattern's name in the legend.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the array is not known, or the results hold no pattern.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(8), bd.QPSK(20), [bd.Gaussian(-40)])
    >>> model = bd.blind().subject_to(bd.Nulls(-10))
    >>> ax = bd.plot.pattern(model.solve(scene.simulate(200, seed=0), scene.array), scene=scene)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['desired source', 'interferer', 'null']
    """
    range_db = real_number("range_db", range_db, above=0)
    if not isinstance(solution, xr.Dataset):
        data = _of_solution(solution, scene, azimuths)
    elif azimuths is None:
        data = solution
    else:
        raise InputError("Results hold their own azimuths. Narrow them with .sel(azimuth=...).")
    data = sweep_results(data if "trial" in data.coords else data.assign_coords(trial=0))
    gains = numeric_variable(data, "pattern")
    if "azimuth" not in gains.dims or gains.sizes["azimuth"] < 2:
        raise InputError("A pattern needs at least two azimuths.")
    if normalize:
        gains = (gains - gains.max("azimuth")).assign_attrs(gains.attrs)
    data = data.assign(pattern=gains).sortby("azimuth")
    means = summarize(data, "pattern", average=average, percentiles=())["average"]
    angles = means["azimuth"].values
    canvas = _Canvas(new_axes(ax, polar), float(angles[0]), float(angles[-1]))
    if polar and not canvas.is_polar:
        raise InputError("For a polar pattern give polar axes: figure.add_subplot(polar=True).")
    peak = float(means.max()) if means.notnull().any() else 0.0
    for part, look in lines(means, [dim for dim in means.dims if dim != "azimuth"], canvas.ax):
        if label is not None:
            look["label"] = ": ".join(filter(None, [literal(label), look["label"]]))
        # Polar axes would draw what lies below their floor on the far side of the centre.
        drawn = np.maximum(part.values, peak - range_db) if canvas.is_polar else part.values
        canvas.ax.plot(canvas.x(angles), drawn, **look)
    _mark(canvas, data, scene, peak)
    what = "gain against the peak (dB)" if normalize else "gain (dB)"
    if (trials := data.sizes["trial"]) > 1:
        what += f"\nmean in {'power' if average == 'power' else 'dB'} of {trials:,} trials"
    canvas.frame(peak - range_db, peak + _CLEARANCE * range_db, what)
    if canvas.is_polar:
        return finish(canvas.ax, means, loc="upper left", bbox_to_anchor=(1, 1))
    return _with_legend_above(canvas.ax, means)


def _with_legend_above(ax: Axes, means: xr.DataArray) -> Axes:
    """Nulls reach the floor at any azimuth, so the legend gets a strip above the peak."""
    for columns in range(_LEGEND_COLUMNS, 0, -1):
        legend = finish(ax, means, loc="upper center", ncols=columns, borderaxespad=1).get_legend()
        if legend is None:
            return ax
        box = legend.get_window_extent().transformed(ax.transAxes.inverted())
        if box.width < 1:
            break
    floor = ax.get_ylim()[0]
    top = max(np.nanmax(line.get_ydata(), initial=floor) for line in ax.lines if line.get_gid())
    room = max(box.y0 - _CLEARANCE, 1 - _MOST_HEADROOM)
    ax.set_ylim(floor, max(floor + (top - floor) / room, ax.get_ylim()[1]))
    return ax
