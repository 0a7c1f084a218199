"""Find what stands above other times at its own frequencies: bursts too brief to lift the mean."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from beamdsl._checks import Real
from beamdsl._recordings.bands.candidates import (
    WIDEST,
    Band,
    Candidate,
    occupied,
    strongest_beams,
    through,
)
from beamdsl._recordings.bands.frames import CELLS_PER_SAMPLE, Frames

_FALSE_ALARMS = 1e-4  # In a whole record of Gaussian noise, by the Chernoff bound.
_FEWEST_CELLS = 16
_LEAST_EXCESS = 0.25  # Of the mean power in one direction. A receiver's gain drifts by less.
_CELLS_AT_ONCE = 1 << 19
_MOST_BOXES = 48
_MOST_FRAMES_READ = 64  # They are enough for a burst's spectrum and its signature.
_SAME_BAND = 0.4  # Overlap over union, which is 0.5 for boxes an octave apart in width.
_SKIRT = 0.25  # A band ends where its excess falls to this share of the box's.


class _Box(NamedTuple):
    """Frames `first` to `stop` of bins `lo` to `hi`."""

    score: float
    first: int
    stop: int
    lo: int
    hi: int

    def has_band_of(self, other: "_Box") -> bool:
        ours, theirs = Band(self.lo, self.hi), Band(other.lo, other.hi)
        return ours.overlap(theirs) > _SAME_BAND * ours.with_(theirs).width


def transients(frames: Frames) -> list[Candidate]:
    """The strongest box of the whitened spectrogram in each band that has a significant one."""
    least_score = math.log(4 * frames.count * frames.size / _FALSE_ALARMS)  # 4 boxes for each cell.
    boxes, start = [], 0
    for cells in frames.whitened_power(_CELLS_AT_ONCE // frames.size):
        for _ in range(_MOST_BOXES):
            box = max(_boxes(cells, frames), default=None)
            if box is None or box.score < least_score:
                break
            _erase(cells, box, frames)
            boxes.append(box._replace(first=start + box.first, stop=start + box.stop))
        start += len(cells)
        boxes = _distinct(boxes)
    return [_candidate(frames, *box[1:]) for box in boxes]


def _halvings(sums: Real, axis: int) -> Iterator[tuple[int, Real]]:
    """Sums over 1, 2, 4, ... cells along an axis. An odd one at the end is left out."""
    step = 1
    while sums.shape[axis] > 1:
        yield step, sums
        along = sums.swapaxes(0, axis)
        sums, step = (along[:-1:2] + along[1::2]).swapaxes(0, axis), 2 * step


def _boxes(cells: Real, frames: Frames) -> Iterator[_Box]:
    """The best of each shape, by the log-likelihood ratio of its mean power. They half overlap."""
    for rows, by_time in _halvings(cells, 0):
        if 4 * rows > frames.count:  # There would be little other time to compare with.
            return
        for columns, sums in _halvings(by_time[:-1] + by_time[1:], 1):
            if (area := 4 * rows * columns) < _FEWEST_CELLS:
                continue
            totals = sums + np.roll(sums, -1, axis=1)
            row, column = divmod(int(totals.argmax()), totals.shape[1])
            ratio = float(totals[row, column]) / area
            if (ratio - 1) * frames.sensors > _LEAST_EXCESS:
                score = frames.sensors * area / CELLS_PER_SAMPLE * (ratio - 1 - math.log(ratio))
                first, lo = rows * row, columns * column
                yield _Box(score, first, first + 2 * rows, lo, lo + 2 * columns)


def _erase(cells: Real, box: _Box, frames: Frames) -> None:
    """The box with a margin, and whatever is nearly as strong in its band at other times."""
    length, margin = box.stop - box.first, (box.hi - box.lo) // 4 + 1
    power = cells[:, frames.bins(box.lo, box.hi)].mean(axis=1)
    level = 1 + _SKIRT * (power[box.first : box.stop].mean() - 1)
    is_on = ndimage.uniform_filter1d(power, length) > level
    is_on[box.first : box.stop] = True
    cells[np.ix_(ndimage.binary_dilation(is_on), frames.bins(box.lo - margin, box.hi + margin))] = 0


def _distinct(boxes: list[_Box]) -> list[_Box]:
    kept: list[_Box] = []
    for box in sorted(boxes, reverse=True):
        if not any(map(box.has_band_of, kept)):
            kept.append(box)
    return kept[:_MOST_BOXES]


def _candidate(frames: Frames, first: int, stop: int, lo: int, hi: int) -> Candidate:
    """The box, grown or shrunk to the band of what is in it."""
    spare = max(stop - first - _MOST_FRAMES_READ, 0)
    count, width = stop - first - spare, hi - lo
    margin = min(2 * width, (frames.size - width) // 2)
    bins = frames.bins(lo - margin, hi + margin)
    during = frames.covariances(first + spare // 2, first + spare // 2 + count, bins) / count
    share = count / frames.count
    otherwise = (frames.mean_covariances[bins] - share * during) / (1 - share)
    box = slice(margin, margin + width)
    background = otherwise[box].mean(axis=0)
    rises, beams = strongest_beams(during[box].mean(axis=0), background)
    power, usual = through(beams[:, 0], during), through(beams[:, 0], otherwise)
    gains = np.append(0, np.cumsum(power / usual - 1 - _SKIRT * (rises[0] - 1)))
    # Whitening levels a strong burst with its skirts, so the band grows from the greatest excess.
    excess = power - usual
    peak = margin + int(ndimage.uniform_filter1d(excess[box], 1 + width // 8).argmax())
    start, end = int(gains[: peak + 1].argmin()), peak + 1 + int(gains[peak + 1 :].argmax())
    if end - start < WIDEST * frames.size:
        edges = np.add(occupied(excess[start:end]), start)
    else:  # All round the circle, with the peak in the middle.
        edges = np.add(occupied(np.roll(excess, bins.size // 2 - peak)), peak - bins.size // 2)
    return Candidate(Band(*lo - margin + edges), beams[:, :1], background)
