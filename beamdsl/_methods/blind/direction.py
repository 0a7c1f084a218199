"""Where a recovered signal comes from."""

import math

import numpy as np

from beamdsl._arrays import SensorArray, wrap_degrees
from beamdsl._checks import Complex, Real
from beamdsl._program.program import squared_norms

_MOST_STEPS = 4096, 90
_ZOOMS = 4

Direction = tuple[float, float]


class Locator:
    """Maximum-likelihood direction finding with a known waveform.

    A signature estimated from N samples holds a 1/√N share of each interferer, which may be far
    stronger. So it is matched to steering vectors after whitening by all that is not the signal.
    """

    def __init__(self, samples: Complex, array: SensorArray) -> None:
        self._samples = samples
        self._array = array
        self._covariance = samples @ samples.conj().T / samples.shape[1]

    def locate(self, output: Complex) -> Direction:
        """The azimuth and elevation of the source of an output of unit power."""
        signature = self._samples @ output.conj() / output.size
        powers, vectors = np.linalg.eigh(self._covariance - np.outer(signature, signature.conj()))
        # Loading at a tenth of the signal's power keeps calibration errors from dominating.
        loading = 0.1 * np.vdot(signature, signature).real / signature.size
        whitening = (vectors / np.sqrt(np.abs(powers) + loading)).conj().T
        return best_match(self._array, whitening @ signature, whitening)


def _grid(span: tuple[float, float], step: float, most: int) -> Real:
    return np.linspace(*span, 1 + min(most, math.ceil((span[1] - span[0]) / step)))


def best_match(array: SensorArray, vector: Complex, whitening: Complex | None = None) -> Direction:
    """The direction whose (whitened) steering vector is most nearly parallel to `vector`."""
    spans = array._field_of_view, array._elevation_span
    grids = [
        _grid(span, array._resolution / 5, most)
        for span, most in zip(spans, _MOST_STEPS, strict=True)
    ]
    for _ in range(_ZOOMS):
        scores = []
        for elevations in np.array_split(grids[1], 1 + grids[0].size * grids[1].size // 4096):
            steering = array.steering(grids[0], elevations[:, None]).reshape(array.sensors, -1)
            steering = steering if whitening is None else whitening @ steering
            scores.append(
                np.abs(vector.conj() @ steering) ** 2 / (squared_norms(steering) + 1e-300)
            )
        row, column = divmod(int(np.concatenate(scores).argmax()), grids[0].size)
        best = float(grids[0][column]), float(grids[1][row])
        grids = [_zoomed(*each) for each in zip(grids, best, spans, strict=True)]
    return float(wrap_degrees(best[0])), best[1]


def _zoomed(grid: Real, centre: float, span: tuple[float, float]) -> Real:
    if grid.size == 1:
        return grid
    closer = centre + np.diff(grid).max() * np.linspace(-1, 1, 17)
    return closer if span[1] - span[0] >= 360 else np.clip(closer, *span)


def angle_between(first: Direction, second: Direction) -> float:
    """On the sphere, in degrees."""
    (azimuth, elevation), (other_azimuth, other_elevation) = np.radians([first, second])
    level = np.cos(elevation) * np.cos(other_elevation) * np.cos(azimuth - other_azimuth)
    return math.degrees(
        math.acos(np.clip(level + np.sin(elevation) * np.sin(other_elevation), -1, 1))
    )


def likeness(first: Complex, second: Complex) -> float:
    """The size of the cosine between two vectors."""
    lengths = np.vdot(first, first).real * np.vdot(second, second).real
    return float(abs(np.vdot(first, second)) / math.sqrt(lengths)) if lengths else 0.0
