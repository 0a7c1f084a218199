"""The samples in the complex plane, before the beamformer and after it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from beamdsl._checks import numeric_array
from beamdsl._errors import InputError
from beamdsl._results.beams import weights_of

_MOST_POINTS = 5000


def _scatter(ax: Axes, values: Any, title: str, color: str) -> None:
    values = values[np.isfinite(values)]
    rms = np.sqrt(np.mean(np.abs(values) ** 2)) if values.size else 0.0
    points = values / (rms or 1.0)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 181))
    ax.plot(circle.real, circle.imag, color="gray", linewidth=0.8, zorder=0.5)
    size = 10 if len(points) < 1000 else 4
    ax.scatter(points.real, points.imag, s=size, color=color, alpha=0.5, linewidths=0)
    reach = max(2.5, 1.05 * np.abs(points).max(initial=0))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="in-phase / RMS", ylabel="quadrature / RMS")
    ax.set_title(title, fontsize="medium")
    ax.grid(True, alpha=0.3)


def constellation(
    x: ArrayLike, solution: Any, axes: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """One sensor's samples and the output y = wᴴx, on two axes, each scaled to unit RMS.

    `x` has shape (sensors, samples), and `solution` is a solution or its weights. A long record
    is thinned to 5,000 points.
    """
    samples = numeric_array("x", x)
    if samples.ndim != 2 or not samples.size:
        raise InputError(f"x has shape {samples.shape}, but must be (sensors, samples).")
    if (count := np.size(getattr(solution, "weights", solution))) != len(samples):
        raise InputError(
            f"x has {len(samples)} rows, but there are {count} weights. It must have the shape "
            "(sensors, samples), and come before the solution."
        )
    weights = weights_of(solution, len(samples))
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(8, 4.2), layout="constrained").subplots(1, 2)
    pair = list(np.ravel(np.array(axes, dtype=object)))
    if len(pair) != 2 or not all(isinstance(ax, Axes) for ax in pair):
        raise InputError("axes must be two Matplotlib Axes: one for before, and one for after.")
    if samples.shape[1] > _MOST_POINTS:  # At random, since a stride could alias with a tone.
        rng = np.random.default_rng(0)
        samples = samples[:, np.sort(rng.choice(samples.shape[1], _MOST_POINTS, replace=False))]
    samples = samples.astype(np.complex128)
    sensor = int(np.argmax(np.ptp(np.abs(samples), axis=1) > 0))  # The first that is not dead.
    _scatter(pair[0], samples[sensor], f"before: sensor {sensor}", "tab:gray")
    _scatter(pair[1], weights.conj() @ samples, "after: the output", "tab:blue")
    return pair[0], pair[1]
