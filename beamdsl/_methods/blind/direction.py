"""Where a recovered signal comes from."""

import math
from typing import Any

import numpy as np

from beamdsl._arrays import SensorArray, wrap_degrees
from beamdsl._checks import Complex, Real
from beamdsl._program.program import squared_norms

_LOADING = 0.1  # Of the signal's power. It keeps calibration errors from dominating the match.
_MOST_STEPS = 4096, 90  # Of the first grid, in azimuth and in elevation.
_FINEST_STEP = 2e-3  # Degrees.
_MOST_ZOOMS = 60  # About ten reach that step, and the rest can walk along a ridge.
_UNFITTED_SHARE = 0.03  # Outputs are noisy, so fitting another source leaves a little of it.

Direction = tuple[float, float]


def fitted_signatures(samples: Complex, outputs: Complex) -> tuple[Complex, Complex]:
    """A signature for each row of `outputs`; and the covariance of what they leave.

    They are fitted together, so that a strong source does not leak into a weak one's.
    """
    heard = samples @ outputs.conj().T
    signatures: Any = np.linalg.lstsq(outputs.conj() @ outputs.T, heard.T)[0]
    left = samples @ samples.conj().T - signatures.T @ heard.conj().T
    return signatures, left / samples.shape[1]


def locate(signatures: Complex, left: Complex, array: SensorArray) -> list[Direction]:
    """Maximum-likelihood directions, from the `fitted_signatures` of outputs of unit power.

    A signature estimated from N samples holds a 1/√N share of each interferer, which may be far
    stronger. So it is matched to steering vectors after whitening by all that was not fitted.
    """
    directions = []
    for index, signature in enumerate(signatures):
        others = np.delete(signatures, index, axis=0)
        powers, axes = np.linalg.eigh(left + _UNFITTED_SHARE * others.T @ others.conj())
        loading = _LOADING * np.vdot(signature, signature).real / signature.size
        whitening = (axes / np.sqrt(np.abs(powers) + loading)).conj().T
        directions.append(best_match(array, whitening @ signature, whitening))
    return directions


def _grid(span: tuple[float, float], step: float, most: int) -> Real:
    return np.linspace(*span, 1 + min(most, math.ceil((span[1] - span[0]) / step)))


def best_match(array: SensorArray, vector: Complex, whitening: Complex | None = None) -> Direction:
    """The direction whose (whitened) steering vector is most nearly parallel to `vector`."""
    spans = array._field_of_view, array._elevation_span
    grids = [
        _grid(span, array._resolution / 5, most)
        for span, most in zip(spans, _MOST_STEPS, strict=True)
    ]
    for zoom in range(_MOST_ZOOMS):
        scores = []
        for elevations in np.array_split(grids[1], 1 + grids[0].size * grids[1].size // 4096):
            steering = array.steering(grids[0], elevations[:, None]).reshape(array.sensors, -1)
            steering = steering if whitening is None else whitening @ steering
            scores.append(
                np.abs(vector.conj() @ steering) ** 2 / (squared_norms(steering) + 1e-300)
            )
        row, column = divmod(int(np.concatenate(scores).argmax()), grids[0].size)
        best = float(grids[0][column]), float(grids[1][row])
        if max(np.diff(grid).max(initial=0) for grid in grids) < _FINEST_STEP:
            break
        # Beside an interferer the peak is a narrow ridge, which may lead out of the window.
        walking = zoom > 0 and any(map(_at_open_edge, grids, best, spans))
        reach = 8 if walking else 3
        grids = [_window(*each, reach) for each in zip(grids, best, spans, strict=True)]
    return float(wrap_degrees(best[0])), best[1]


def _at_open_edge(grid: Real, best: float, span: tuple[float, float]) -> bool:
    return best in (grid[0], grid[-1]) and best not in span


def _window(grid: Real, centre: float, span: tuple[float, float], reach: int) -> Real:
    """17 points that go `reach` of the grid's steps each way."""
    if grid.size == 1:
        return grid
    closer = centre + np.diff(grid).max() * np.linspace(-reach, reach, 17)
    return closer if span[1] - span[0] >= 360 else np.clip(closer, *span)


def angle_between(first: Direction, second: Direction) -> float:
    """On the sphere, in degrees."""
    (azimuth, elevation), (other_azimuth, other_elevation) = np.radians([first, second])
    across = np.cos(elevation) * np.cos(other_elevation) * np.cos(azimuth - other_azimuth)
    return math.degrees(
        math.acos(np.clip(across + np.sin(elevation) * np.sin(other_elevation), -1, 1))
    )


def likeness(first: Complex, second: Complex) -> float:
    """The size of the cosine between two vectors."""
    lengths = np.vdot(first, first).real * np.vdot(second, second).real
    return float(abs(np.vdot(first, second)) / math.sqrt(lengths)) if lengths else 0.0
