"""Find the samples that hold nothing to fit: glitches, and zeros written for lost samples."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.gate import Gate, packets, runs
from beamdsl._methods.blind.whitening import Whitened, whiten

_REACH = 32  # Samples each way, among which a glitch stands alone.
_LONGEST_GLITCH = 8  # More loud samples than this within reach are a burst.
_AS_LOUD = 1 / 8  # Of a sample's power. Noise rarely takes so much from a constant modulus.
_ALIKE = 0.3  # In amplitude. A third of Gaussian samples are so near any one.
_ROUNDS = 4  # The largest glitches hide the smaller, which show once those are gone.
_MOST_LOST = 0.1  # Beyond this share of the record, loud samples are the signal.


def chance_leverage(size: int, count: int) -> float:
    """The squared length that no whitened Gaussian sample passes, in 999 records of 1,000."""
    nats = math.log(1000 * count)
    tail = size + math.sqrt(2 * size * nats) + 0.7 * nats  # Of the gamma distribution.
    # Each sample is part of the covariance that whitens it, which keeps its length under √count.
    return -count * math.expm1(-tail / max(count - size / 2, 1))


def _glitches(white: Complex, lengths: Real, limit: float) -> Gate:
    loud = np.flatnonzero(lengths > limit)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(lengths, _REACH), 2 * _REACH + 1)[loud]
    # Every sample is loud beside a small outlier, so count only what is over the usual length.
    usual = np.median(lengths)
    as_loud = 2 * usual + _AS_LOUD * np.maximum(lengths[loud], 2 * limit)
    company = np.count_nonzero(around > as_loud[:, None], axis=1)
    # A brief burst is one only if its samples repeat each other, but for their phases.
    for index in np.flatnonzero((company > _LONGEST_GLITCH) & (company <= _REACH)):
        n = loud[index]
        echo = np.abs(white[:, n].conj() @ white[:, max(n - _REACH, 0) : n + _REACH + 1])
        company[index] = np.count_nonzero(np.abs(echo / lengths[n] - 1) < _ALIKE)
    found = np.zeros(lengths.size, bool)
    found[loud[company <= _LONGEST_GLITCH]] = True
    return found


def without_glitches(
    samples: Complex, allowed: Complex | None, white: Whitened
) -> tuple[Gate | None, Complex, Whitened, Real]:
    """Which samples to keep (`None` for all); and those, whitened, with their squared lengths."""
    from beamdsl._methods.blind.loops import leverages

    lengths, least, most = leverages(white.samples)
    if least > 0 and most < chance_leverage(*white.samples.shape):
        return None, samples, white, lengths
    kept, left = np.ones(lengths.size, bool), samples
    spare = _MOST_LOST * np.count_nonzero(lengths)
    bad = lengths == 0
    for _ in range(_ROUNDS):
        glitches = _glitches(white.samples, lengths, chance_leverage(*white.samples.shape))
        spare -= np.count_nonzero(glitches)
        if spare >= 0 and not bad.any():
            bad = glitches
        if not bad.any():
            break
        kept[kept] = ~bad
        left = samples.compress(kept, axis=1)
        white = whiten(left, allowed)
        lengths = leverages(white.samples)[0]
        bad = np.zeros(lengths.size, bool)
    return None if left is samples else kept, left, white, lengths


def restored(candidate: Candidate, samples: Complex, kept: Gate) -> Candidate:
    """A candidate from the `kept` samples, for all of them. Its output is 0 at the others."""
    gate, output = kept.copy(), np.zeros(kept.size, complex)
    output[kept] = candidate.output
    if candidate.gate is not None:
        gate[kept] = candidate.gate
    # A source carries on through a glitch, and through a few samples that rounded to zero.
    lost = np.zeros(kept.size, bool)
    for start, stop in runs(~kept):
        beside = (
            gate[max(start - 1, 0)] | (start == 0),
            gate[stop % kept.size] | (stop == kept.size),
        )
        is_brief = stop - start <= _LONGEST_GLITCH or samples[:, start:stop].any()
        lost[start:stop] = is_brief and all(beside)
    return candidate._replace(output=output, gate=gate, active=packets(runs(gate | lost), output))
