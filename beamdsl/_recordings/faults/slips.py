"""Find channels whose lag changes during the record, as when one receiver drops samples."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._recordings.faults.channels import loudest_excerpt
from beamdsl._recordings.faults.lags import channel_lags, log_volume

Lags = NDArray[np.int64]

# Lags are measured again in each of these parts, and in ever shorter windows at both ends.
_PARTS, _SHORTEST_WINDOW = 8, 128
_MOST_VALUES_IN_AN_END, _MOST_VALUES_IN_A_PART = 1 << 19, 1 << 15  # These bound the time.
# A slip is located to within one block. A block must be long enough to estimate a covariance.
_MOST_BLOCKS, _SHORTEST_BLOCK, _SAMPLES_PER_SENSOR, _MOST_JUDGED = 256, 32, 4, 1024
# The right lag lowers a block's `log_volume` by -log(1 - the share of the channel that the others
# explain). This much is a share of 18%, which one source gives two sensors at an SNR of -1 dB.
_LEAST_GAIN = 0.2
# Each lag must be likelier than the other by this many nats, over the stretch where it holds.
# Chance gives a few, times the oversampling.
_LEAST_EVIDENCE = 100


class Slip(NamedTuple):
    rows: tuple[int, ...]
    change: int  # How many samples later the rows are afterwards.
    first: int  # It lies between these two samples.
    stop: int
    evidence: float

    def is_like(self, other: "Slip") -> bool:
        """Whether it is one event, with a neighbouring lag or seen from the other channels."""
        is_related = set(self.rows) & set(other.rows) or abs(self.change) == abs(other.change)
        return bool(is_related) and self.first < other.stop and other.first < self.stop


def find_slips(samples: Complex, usual: Lags) -> list[Slip]:
    """The slips in order of time, given the lags that `channel_lags` finds for the whole."""
    if len(samples) < 2:
        return []
    changes = set()
    for window in _windows(samples):
        difference = channel_lags(window) - usual
        difference -= Counter(difference.tolist()).most_common(1)[0][0]
        for change in set(difference.tolist()) - {0}:
            changes.add((tuple(np.flatnonzero(difference == change).tolist()), change))
    found = [slip for rows, change in changes for slip in _located(samples, usual, rows, change)]
    slips: list[Slip] = []
    for slip in sorted(found, key=lambda slip: -slip.evidence):
        if not any(map(slip.is_like, slips)):
            slips.append(slip)
    return sorted(slips, key=lambda slip: (slip.first, slip.rows))


def _windows(samples: Complex) -> Iterator[Complex]:
    sensors, length = samples.shape
    shortest = max(_SHORTEST_WINDOW, 2 * _SAMPLES_PER_SENSOR * sensors)
    if min(length // _PARTS, _MOST_VALUES_IN_AN_END // sensors) >= shortest:
        for part in np.array_split(samples, _PARTS, axis=1):
            yield loudest_excerpt(part, max(_MOST_VALUES_IN_A_PART // sensors, shortest))
    size = min(length // 2, _MOST_VALUES_IN_AN_END // sensors)
    while size >= shortest:
        yield from (samples[:, :size], samples[:, -size:])
        size //= 4 if size * sensors > _MOST_VALUES_IN_A_PART else 2


def _located(samples: Complex, usual: Lags, rows: tuple[int, ...], change: int) -> list[Slip]:
    """Where the rows take on a lag that differs by `change`, and where they leave it again."""
    other = usual.copy()
    other[list(rows)] += change
    sensors, length = samples.shape
    begin = -min(usual.min(), other.min(), 0)
    end = length - max(usual.max(), other.max(), 0)
    step = max(_SHORTEST_BLOCK, _SAMPLES_PER_SENSOR * sensors, (end - begin) // _MOST_BLOCKS)
    judged = min(step, max(_MOST_JUDGED, _SAMPLES_PER_SENSOR * sensors))
    starts = range(begin, end - step + 1, step)

    def volume(lags: Lags, start: int) -> float:
        block = np.array([row[start + n :][:judged] for row, n in zip(samples, lags, strict=True)])
        block -= block.mean(axis=1, keepdims=True)
        norms = np.linalg.norm(block, axis=1, keepdims=True)
        return log_volume(block / np.where(norms > 0, norms, 1))

    gains = np.array([volume(usual, start) - volume(other, start) for start in starts])
    run = _best_run(gains, judged)
    if run is None:
        return []
    first, stop = run
    changes = []  # The slip lies between the blocks where the one lag and the other clearly hold.
    if before := _best_run(-gains[:first], judged):
        changes.append((change, before[1], first))
    if after := _best_run(-gains[stop:], judged):
        changes.append((-change, stop, stop + after[0]))
    margin, evidence = step + abs(change), float(gains[first:stop].sum() * step)
    return [
        Slip(rows, by, max(starts[early] - margin, 0), min(starts[late] + margin, length), evidence)
        for by, early, late in changes
    ]


def _best_run(gains: NDArray[np.float64], samples_in_a_block: int) -> tuple[int, int] | None:
    """The run of blocks with the most evidence for a lag, if it has enough."""
    sums = np.concatenate([[0], np.cumsum(gains - _LEAST_GAIN)])
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    first = int(sums[: stop + 1].argmin())
    evidence = samples_in_a_block * (sums[stop] - sums[first])
    return (first, stop) if evidence > _LEAST_EVIDENCE else None
