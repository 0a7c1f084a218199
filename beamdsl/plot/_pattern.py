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
from beamdsl._results.beams import constraint_marks, gain_db, weights_of
from beamdsl._results.summary import numeric_variable, summarize, sweep_results
from beamdsl.plot._series import lines, new_axes
from beamdsl.plot._text import finish, literal

_MOST_DIRECTIONS = 16  # More than these are random, and marking them would hide the pattern.
_POINTS = 1441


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
    marks = np.array(constraint_marks(solution)).reshape(-1, 3)
    if azimuths is None:
        lo, hi = array._field_of_view
        exact = marks[:, 0][(lo <= marks[:, 0]) & (marks[:, 0] <= hi)]  # A null is very narrow.
        azimuths = np.append(np.linspace(lo, hi, _POINTS), exact)
    angles = np.unique(real_array("azimuths", azimuths))
    gain = gain_db(weights_of(solution, array.sensors), array.steering(angles))
    data = xr.Dataset({"pattern": ("azimuth", gain, {"units": "dB"})}, {"azimuth": angles})
    for name, column in zip(("from", "to", "db"), marks.T if marks.size else (), strict=False):
        data[f"constraint_{name}"] = "constraint_index", column
    return data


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
        span = np.linspace(self.lo, self.hi, _POINTS)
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
            ax.set(xlim=(self.lo, self.hi), xlabel="azimuth (degrees)", ylabel=what)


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
    """The power gain against azimuth, with the sources and the constraints marked.

    `solution` is one solution, drawn at `azimuths` with the sources of `scene`, or the results of
    a sweep with keep="pattern", averaged over the trials in "power" or in "db". With `normalize`,
    each pattern's peak is 0 dB. The plot reaches `range_db` down from the top.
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
    canvas.frame(peak - range_db, peak + range_db / 20, what)
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if canvas.is_polar else {}
    return finish(canvas.ax, means, **place)
