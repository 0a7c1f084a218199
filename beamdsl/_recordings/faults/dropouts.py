"""Find runs of one value, which recorders write in place of the samples that they lost."""

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex

_SHORTEST_RUN = 16  # Shorter ones do little harm, and noise-free symbols make them by chance.
_NEIGHBOURS = 64  # How many samples on each side show how often the channel repeats a value.
# Beyond this share of repeats, the signal itself is made of runs: it is oversampled and free of
# noise, or weaker than one count of the converter. Noise-free QPSK has a quarter.
_MOST_REPEATS = 0.4
_CHANCE = 1e-6  # Of a run this long anywhere in the record, given the neighbours' repeats.
# Fill starts or ends with a jump. A shaped symbol, or a clipped signal in a corner of the
# converter's range, comes to rest in steps below this share of the channel's amplitude. A short
# run needs a larger jump, since a coarse converter can rest between the pulses of a real signal.
_ABRUPT = 0.25


def dropout_mask(samples: Complex) -> NDArray[np.bool_]:
    """Which samples, of shape (sensors, samples), lie in a run that the signal does not explain.

    A channel that has one value throughout has no dropout: it is dead.
    """
    mask = np.zeros(samples.shape, bool)
    for row, marks in zip(samples, mask, strict=True):
        for first, stop in _dropouts(row):
            marks[first:stop] = True
    return mask


def runs_of(marks: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The start and stop of each run of true values, with shape (runs, 2)."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def _dropouts(row: Complex) -> NDArray[np.int64]:
    repeats = row[1:] == row[:-1]
    runs = runs_of(repeats) + np.array([0, 1])
    runs = runs[np.ptp(runs, axis=1) >= _SHORTEST_RUN]
    if not runs.size or np.ptp(runs[0]) == len(row):
        return runs[:0]
    first, stop = runs.T
    before, after = np.maximum(first - _NEIGHBOURS, 0), np.minimum(stop + _NEIGHBOURS, len(row))
    so_far = np.concatenate([[0], np.cumsum(repeats)])
    repeated = np.maximum(so_far[first] - so_far[before], so_far[after - 1] - so_far[stop - 1])
    share = (repeated + 1) / (_NEIGHBOURS + 2)  # Laplace's rule, on the side that repeats more.
    is_unlikely = (stop - first) * np.log(share) < np.log(_CHANCE / len(row))
    value, sides = row[first], row[[np.maximum(first - 1, 0), np.minimum(stop, len(row) - 1)]]
    least_jump = _ABRUPT * row.std() * np.maximum(2 * _NEIGHBOURS / (stop - first), 1)
    is_abrupt = np.abs(sides - value).max(axis=0) > least_jump
    return runs[(share < _MOST_REPEATS) & is_unlikely & (is_abrupt | (value == 0))]
