"""The samples in the complex plane, before the beamformer and after it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from beamdsl._errors import InputError
from beamdsl.plot._time import bursts_within, samples_and_output

_MOST_POINTS = 5000
_LEAST_REACH = 2.5  # Times the RMS. It holds 99.8% of Gaussian noise, so both axes look alike.
_MARGIN = 1.05


def _scatter(ax: Axes, values: Any, title: str, color: str) -> None:
    values = values[np.isfinite(values)]
    rms = np.sqrt(np.mean(np.abs(values) ** 2)) if values.size else 0.0
    points = values / (rms or 1.0)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 181))
    ax.plot(circle.real, circle.imag, color="gray", linewidth=0.8, zorder=0.5)
    size = 10 if len(points) < 1000 else 4
    ax.scatter(points.real, points.imag, s=size, color=color, alpha=0.5, linewidths=0)
    reach = max(_LEAST_REACH, _MARGIN * np.abs(points).max(initial=0))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="in-phase / RMS", ylabel="quadrature / RMS")
    ax.set_title(title, fontsize="medium")
    ax.grid(True, alpha=0.3)


def constellation(
    x: ArrayLike, solution: Any, axes: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """Draw one sensor's samples beside the output y = wᴴx, each scaled to unit RMS.

    If the solution has bursts, only their samples are drawn. A long record is thinned to 5,000.

    Parameters
    ----------
    x : array_like, shape (P, N)
        The samples that were solved.
    solution : Solution, Beam or array_like
        A solution, or weights of shape (P,) or (P, L).
    axes : two matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    before, after : matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the weights are not for these sensors, or ``axes`` is not a pair.

    Examples
    --------
    >>> x = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-40)]).simulate(200, seed=0)
    >>> before, after = bd.plot.constellation(x, bd.blind().solve(x))
    >>> after.get_title()
    'after: the output'
    """
    samples, output = samples_and_output(x, solution)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(8, 4.2), layout="constrained").subplots(1, 2)
    pair = list(np.ravel(np.array(axes, dtype=object)))
    if len(pair) != 2 or not all(isinstance(ax, Axes) for ax in pair):
        raise InputError("axes must be two Matplotlib Axes: one for before, and one for after.")
    bursts = bursts_within(solution, output.size) or [[0, output.size]]
    shown = np.concatenate([np.arange(*burst) for burst in bursts])
    if shown.size > _MOST_POINTS:  # At random, since a stride could alias with a tone.
        shown = np.sort(np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False))
    samples = samples[:, shown].astype(np.complex128)
    sensor = int(np.argmax(np.ptp(np.abs(samples), axis=1) > 0))  # The first that is not dead.
    _scatter(pair[0], samples[sensor], f"before: sensor {sensor}", "tab:gray")
    _scatter(pair[1], output[shown], "after: the output", "tab:blue")
    return pair[0], pair[1]
