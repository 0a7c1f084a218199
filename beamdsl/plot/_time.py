"""A solution's output over time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._model.beam import output_of
from beamdsl._results.beams import weights_of
from beamdsl._samples import sample_matrix
from beamdsl.plot._series import new_axes
from beamdsl.plot._text import finish

_MOST_COLUMNS = 1500
_HEADROOM = 1.25  # For the legend.


def time_axis(ax: Axes, x: Any, rate: float | None, first: int = 0) -> Callable[[Any], Any]:
    """Label the axis, and give the function that puts samples of `x` on the recording's clock."""
    ax.set_xlabel("time" if rate else "sample")
    if rate:
        ax.xaxis.set_major_formatter(EngFormatter("s"))
    step = getattr(x, "attrs", {}).get("decimation", 1)
    if "sample" in getattr(x, "coords", ()) and x["sample"].dtype.kind in "iu":
        first = int(x["sample"][0])
    return lambda samples: (first + step * np.asarray(samples)) / (step * rate if rate else 1)


def samples_and_output(x: Any, solution: Any) -> tuple[Any, Complex]:
    samples = sample_matrix(x)
    weights = np.asarray(getattr(solution, "weights", solution))
    if len(samples) not in (weights.size, *weights.shape[:1]):
        raise InputError(
            f"x has {len(samples)} rows, but the weights have shape {weights.shape}. It must have "
            "the shape (sensors, samples), and come before the solution."
        )
    with np.errstate(invalid="ignore"):
        return samples, output_of(weights_of(solution, len(samples)), samples)


def bursts_within(solution: Any, count: int) -> list[list[int]]:
    """None if the source is always on, or if they were found in a longer record."""
    active = getattr(solution, "active", None)
    bursts = [] if active is None else np.asarray(active).tolist()
    return [] if bursts == [[0, count]] or any(stop > count for _, stop in bursts) else bursts


def envelope(x: Any, solution: Any, ax: Axes | None = None) -> Axes:
    """Draw the magnitude of a solution's output over time, with its bursts shaded.

    A long record is drawn as the mean of each short stretch, between its least and its greatest.

    Parameters
    ----------
    x : array_like or xarray.DataArray, shape (P, N)
        The samples that were solved. With ``attrs["sample_rate"]``, the axis is in seconds.
    solution : Solution, Beam or array_like
        A solution, or weights of shape (P,) or (P, L). The bursts are its ``active``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the weights are not for these sensors.

    Examples
    --------
    >>> packet = bd.QPSK(20, bursts=[(300, 700)])
    >>> x = bd.Scene(bd.ULA(4), packet, [bd.Gaussian(-40, 10)]).simulate(1000, seed=0)
    >>> bd.plot.envelope(x, bd.blind().solve(x)).get_xlabel()
    'sample'
    """
    magnitude = np.abs(samples_and_output(x, solution)[1])
    ax = new_axes(ax)
    at = time_axis(ax, x, getattr(x, "attrs", {}).get("sample_rate"))
    starts = np.arange(0, magnitude.size, -(-magnitude.size // _MOST_COLUMNS))
    lengths = np.diff(starts, append=magnitude.size)
    times = at(starts + (lengths - 1) / 2)
    (line,) = ax.plot(times, np.add.reduceat(magnitude, starts) / lengths, linewidth=0.8)
    if lengths[0] > 1:
        least, most = (extreme.reduceat(magnitude, starts) for extreme in (np.fmin, np.fmax))
        ax.fill_between(times, least, most, color=line.get_color(), alpha=0.35, linewidth=0)
    if bursts := bursts_within(solution, magnitude.size):
        spans = [(at(start), at(stop) - at(start)) for start, stop in bursts]
        look: dict[str, Any] = {
            "color": "tab:green",
            "alpha": 0.15,
            "linewidth": 0,
            "zorder": 0.5,
            "label": "burst",
        }
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **look)
    top = magnitude[np.isfinite(magnitude)].max(initial=0) or 1
    ax.set(xlim=at([0, magnitude.size]), ylim=(0, _HEADROOM * top), ylabel="envelope |y|")
    return finish(ax, loc="upper right")
