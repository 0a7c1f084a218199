"""Find what stands above the neighbouring frequencies, over the whole record.

The spectrum is log det R(f), of each bin's covariance. A signal adds log(1 + SINR) to it, where
the SINR is the best beam's at that frequency, so that no jammer hides one from another direction.
Its scatter does not depend on R either. A jammer's own slopes and lines can still disguise a peak,
so the search is repeated without the greatest eigenvalues.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, special

from beamdsl._checks import Complex, Real
from beamdsl._recordings.bands.candidates import (
    LEAST_RISE,
    WIDEST,
    Band,
    Candidate,
    occupied,
    strongest_beams,
    through,
)
from beamdsl._recordings.bands.frames import CELLS_PER_SAMPLE, Frames

_DEVIATIONS = 5.5  # Of some 10,000 places and widths, chance passes this once in 5,000 records.
_VALLEY = math.log(2)  # A rise of 3 dB beyond a dip starts another peak.
_LEVEL = math.log(1.25)  # A skirt that falls under 1 dB in an octave has met what it stands on.
_FURTHEST = 1 / 24
_FLAT = math.log(4)
_FLANK_BINS = 3  # The fewest that a peak is compared with, in units of the smoothing.
# In units of the smoothing. A wider peak waits, so that weak ones on its skirts are found first.
_WIDEST_AT_ONCE = 16
_NOISE_SPREAD = 10  # Channels' gains differ, so eigenvalues this near the least count as noise.
_CLEAR_RISE = 3.0  # A second direction that rises as much is another transmitter's.
_MOST_PEAKS = 512
_MOST_COVERS = 2  # A jammer of the whole band, and a wide signal.


def spectral_peaks(frames: Frames) -> list[Candidate]:
    """The spectrum's peaks, and those that show only without each bin's strongest directions."""
    levels = np.log(np.linalg.eigvalsh(frames.mean_covariances)).cumsum(axis=1)
    found: list[Candidate] = []
    for covers in range(min(frames.sensors, _MOST_COVERS + 1)):
        for peak in islice(_peaks(frames, levels[:, -1 - covers], covers), _MOST_PEAKS):
            bands = [each.band.near(peak.band, frames.size) for each in found]
            if not covers or not any(map(peak.band.matches, bands)):
                found.append(peak)
    return found


def _peaks(frames: Frames, level: Real, covers: int) -> Iterator[Candidate]:
    """Each peak is cut off once it is found, narrow ones first, to bare what it stood on."""
    covariances = frames.mean_covariances.copy()
    # The variance of log det of a complex Wishart matrix.
    variance = special.polygamma(1, frames.count - np.arange(frames.sensors)).sum()
    for smoothing in (1 << power for power in range(int(math.log2(frames.size)) - 2)):
        tried = np.zeros(frames.size, bool)
        while extent := _next_peak(level, smoothing, variance, tried):
            bins = frames.bins(*extent)
            background, floor = _flanks(covariances, level, *extent)
            powers, directions = np.linalg.eigh(covariances[bins].mean(axis=0))
            powers[: frames.sensors - covers] = 0
            cover = (directions * powers) @ directions.conj().T
            heights = level[bins] - floor
            for candidate in _candidates(covariances[bins], background, cover, extent[0], heights):
                is_clear = not covers or _is_clear(candidate)
                if is_clear and candidate.band.width <= WIDEST * frames.size:
                    yield candidate
            above = bins[level[bins] > floor]
            covariances[above], level[above] = background, floor


def _scatter(variance: float, bins: float) -> float:
    """The standard deviation of the level's mean over some neighbouring bins."""
    return math.sqrt(variance * min(CELLS_PER_SAMPLE / bins, 1))


def _next_peak(level: Real, smoothing: int, variance: float, tried: Real) -> tuple[int, int] | None:
    """The first bin and the end of the lowest peak that falls significantly on both sides."""
    size = level.size
    smooth = ndimage.uniform_filter1d(level, smoothing, mode="wrap")
    scatter = _scatter(variance, smoothing)
    fall = max(_DEVIATIONS * scatter * math.sqrt(1 + 1 / _FLANK_BINS), math.log(LEAST_RISE))
    lowest = int(smooth.argmin())  # No peak lies across it, so the circle is cut there.
    line = np.take(smooth, np.arange(lowest, lowest + size + 1), mode="wrap")
    peaks = (lowest + signal.find_peaks(line, prominence=fall)[0]) % size
    for peak in peaks[np.argsort(smooth[peaks])]:
        if tried[peak]:
            continue
        tried[peak] = True
        sides = [smooth[(peak + way * np.arange(size)) % size] for way in (-1, 1)]
        below, above = (_reach(side, smoothing, fall, scatter) for side in sides)
        if below and above and below + above < min(size, _WIDEST_AT_ONCE * smoothing):
            return peak - below + 1, peak + above
    return None


def _reach(side: Real, smoothing: int, fall: float, scatter: float) -> int:
    """How far from a peak, side[0], its skirt ends: in a valley, or on level ground. Or 0."""
    lowest = np.minimum.accumulate(side)
    rebounds = np.flatnonzero(side - lowest > max(_VALLEY, fall + 2 * scatter))
    valley = int(side[: rebounds[0]].argmin()) if rebounds.size else side.size - 1
    starts = np.arange(1, valley + 1)
    sums = np.append(0, np.cumsum(side))

    def ground(first: NDArray[np.intp]) -> Real:
        first = np.minimum(first, valley)
        stop = np.minimum(
            first
            + np.maximum(
                np.minimum(first // 2, round(_FURTHEST * side.size)), _FLANK_BINS * smoothing
            ),
            valley + 1,
        )
        return (sums[stop] - sums[first]) / (stop - first)

    # Looking further would reach the receiver's own roll-off.
    further = starts + np.minimum(starts, round(_FURTHEST * side.size)) + smoothing
    near, far = ground(starts), ground(further)
    is_level = np.maximum(near - far, side[starts] - near) < max(_LEVEL / 2, scatter)
    if not rebounds.size:  # The lowest point of a mere floor is no valley.
        is_level &= starts < valley
    ends = starts[is_level & (side[0] - near > fall)]
    return int(ends[0]) if ends.size else 0


def _flanks(covariances: Complex, level: Real, lo: int, hi: int) -> tuple[Complex, float]:
    """The covariance and the level that a peak stands on: the higher flat side, or the lower."""
    reach = np.arange(max(min((hi - lo) // 4, round(_FURTHEST * level.size)), _FLANK_BINS))
    sides = [side % level.size for side in (lo - 1 - reach, hi + reach)]
    quiet = [side[level[side] < level[side].min() + _FLAT] for side in sides]  # Of neighbours.
    heights = [level[side].mean() for side in quiet]
    flat = [height for height, side in zip(heights, quiet, strict=True) if side.size == reach.size]
    height = max(flat, default=min(heights))
    bins = np.concatenate([side for side in quiet if abs(level[side].mean() - height) < _FLAT])
    return covariances[bins].mean(axis=0), float(level[bins].mean())


def _candidates(
    inside: Complex, background: Complex, cover: Complex, first: int, heights: Real
) -> list[Candidate]:
    """The top of a peak, and any far wider signal from another direction that it stands on."""
    top = _candidate(inside, background, cover, first, heights)
    apex = inside[heights.argmax()] @ top.weights
    cover = cover + np.outer(apex, apex.conj()) / np.vdot(top.weights, apex).real
    rest = np.einsum("ij,fji->f", np.linalg.inv(background + cover), inside).real / len(cover)
    base = _candidate(inside, background, cover, first, np.log(rest))
    is_other = _is_clear(base) and base.band.width > 2 * top.band.width and not base.is_aligned(top)
    return [top, base] if is_other else [top]


def _is_clear(candidate: Candidate) -> bool:
    return (candidate.excess or 0) > _CLEAR_RISE * candidate.band.width


def _candidate(
    inside: Complex, flanks: Complex, cover: Complex, first: int, heights: Real
) -> Candidate:
    background = flanks + cover
    # The band is measured by a beam that rejects what the top stands on, as a jammer's ripple.
    top, is_high = heights.argmax(), heights >= heights.max() - abs(heights.max()) / 2
    foot = background + inside[~is_high].sum(axis=0) / len(inside)
    sharp = strongest_beams(inside[is_high].mean(axis=0), foot)[1][:, 0]
    edges = occupied(through(sharp, inside) / through(sharp, background) - 1)
    rises, beams = strongest_beams(inside[slice(*Band(*edges).span)].mean(axis=0), background)
    excess = through(beams[:, 0], inside) - 1
    count = max(np.count_nonzero(rises > _CLEAR_RISE), 1)
    # A transmitter lifts an eigenvalue out of the noise. A receiver's passband lifts them all, and
    # a jammer's echo ripples only the jammer's.
    before, after = np.linalg.eigvalsh([background, inside[top]])
    is_lifted = after > LEAST_RISE * max(rises[-1], 1) * before
    may_be_ripple = before.size == 1 or not is_lifted[before < _NOISE_SPREAD * before[0]].any()
    band = Band(*first + edges)
    return Candidate(band, beams[:, :count], flanks, float(excess.sum()), may_be_ripple, cover)
