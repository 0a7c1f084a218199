"""Choose the few thousand samples of a long record that the search for sources will see."""

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.long_records.record import Record

# Fitting weights to noise cannot imitate a constant modulus with this many samples for each.
_SAMPLES_A_ROW = 256
_LEAST_SAMPLES = 4096
# Runs are contiguous, because bursts are found from the envelope and taps from delays.
_RUN = 128
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples fall in step with no period.
# A frame is unusual if its whitened power is above the median by the noise of one dimension, as
# with a burst of 0 dB at the output, and by more than chance: 5σ, in median absolute deviations.
_LEAST_EXCESS = 1.0
_CHANCE_DEVIATIONS = 7.5
_ROUNDING = 1e-13  # Of the largest amplitude. A copied channel leaves no more than this.
_FRAMES_A_KIND = 4
_MOST_KINDS = 16
_SAME_KIND = 0.7  # As much of a frame's excess lies in one direction, relative to the first's.

Indices = NDArray[np.intp]


def excerpt_length(rows: int) -> int:
    return max(_LEAST_SAMPLES, _SAMPLES_A_ROW * rows)


def excerpt(record: Record) -> Complex:
    """Samples spread over the record, and some of each kind of burst, in order."""
    length = excerpt_length(record.rows)
    whitening = np.asarray(np.linalg.pinv(record.root, _ROUNDING), complex)
    powers = record.frame_powers(whitening.conj().T @ whitening)
    runs_a_frame = record.frame // _RUN
    live = np.flatnonzero(powers > 0)
    runs = [
        _spread((runs_a_frame * live[:, None] + np.arange(runs_a_frame)).ravel(), length // _RUN)
    ]
    for frames in _kinds_of_burst(record, whitening, powers, live):
        runs.append((runs_a_frame * frames[:, None] + np.arange(runs_a_frame)).ravel())
    places = (_RUN * np.unique(np.concatenate(runs))[:, None] + np.arange(_RUN)).ravel()
    return record.columns(places[places < record.count])


def glimpse(record: Record) -> Complex:
    """An eighth as many samples, spread over the record whatever is in it."""
    length = _RUN // 4
    runs = _spread(np.arange(record.count // length), excerpt_length(record.rows) // (8 * length))
    return record.columns((length * runs[:, None] + np.arange(length)).ravel())


def _spread(items: Indices, count: int) -> Indices:
    """One item from each of `count` equal parts."""
    if count >= items.size:
        return items
    parts = np.arange(count)
    return items[((parts + (parts + 1) * _GOLDEN_RATIO % 1) * items.size / count).astype(int)]


def _kinds_of_burst(
    record: Record, whitening: Complex, powers: Real, live: Indices
) -> list[Indices]:
    """A few frames for each direction from which the record is now and then unusually strong.

    A source that is on for a share d of the record adds up to 1/d to the whitened power, however
    strong the interferers are. So the rarer it is, the more it stands out.
    """
    usual = np.median(powers[live])
    excess = powers - usual
    threshold = max(_LEAST_EXCESS, _CHANCE_DEVIATIONS * np.median(np.abs(excess[live])))
    left = np.flatnonzero(excess > threshold)
    if not left.size:
        return []
    is_usual = (powers > 0) & (excess <= threshold)
    background = (is_usual / is_usual.sum()) @ record.products
    # A burst fills neighbouring frames. Those go first, so that glitches cannot crowd them out.
    around = np.pad(excess, 1)
    lasting = np.minimum(excess, np.maximum(around[:-2], around[2:]))
    rank = np.where(lasting > threshold, lasting, -1 / np.maximum(excess, threshold))
    kinds: list[Indices] = []
    while left.size and len(kinds) < _MOST_KINDS:
        first = left[rank[left].argmax()]
        added = whitening @ record.unpacked(record.products[first] - background)
        direction = whitening.conj().T @ np.linalg.eigh(added @ whitening.conj().T)[1][:, -1]
        beam = record.packed(np.outer(direction, direction.conj()))
        shares = (record.products[left] @ beam - background @ beam) / excess[left]
        is_alike = (shares >= _SAME_KIND * shares[left == first]) | (left == first)
        alike, left = left[is_alike], left[~is_alike]
        # The weaker frames are those that a burst only partly fills.
        full = alike[excess[alike] >= np.median(excess[alike])]
        kinds.append(_spread(full if full.size >= _FRAMES_A_KIND else alike, _FRAMES_A_KIND))
    return kinds
