"""Find the samples that hold nothing to fit: glitches, and zeros written for lost samples."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.source import Source
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._statistics import Gate, gate_from, runs

_REACH = 32  # Samples each way, among which a glitch stands alone.
_LONGEST_GLITCH = 8  # More samples than this that repeat each other are a burst.
_RECORDS = 1000  # Of Gaussian noise, one in so many has a sample that passes for a glitch.
_ALIKE = 0.3  # In amplitude. A third of Gaussian samples are so near any one.
_ROUNDS = 4  # The largest glitches hide the smaller, which show once those are gone.
_SEEN, _MOST_LEVELS = 256, 48  # So many samples with so few values come from a coarse converter.
_FEWEST_LEVELS = 5  # PSK without noise has fewer.
_MOST_LOST = 0.1  # Beyond this share of the record, loud samples are the signal.


def chance_leverage(size: int, count: int) -> float:
    """The squared length that whitened Gaussian samples seldom pass."""
    nats = math.log(_RECORDS * count)
    tail = size + math.sqrt(2 * size * nats) + 0.7 * nats  # Of the gamma distribution.
    # Each sample is part of the covariance that whitens it, which keeps its length under √count.
    return -count * math.expm1(-tail / max(count - size / 2, 1))


def _glitches(white: Complex, lengths: Real) -> Gate:
    """The samples that are too loud for chance, even at the level around them, and are no burst."""
    from beamdsl._methods.blind.loops import stand_alone

    found = lengths > chance_leverage(*white.shape)
    # Along one direction, Gaussian power passes its median by this ratio as rarely.
    ratio = math.log2(_RECORDS * lengths.size)
    found[found] = stand_alone(white, np.flatnonzero(found), _REACH, ratio, _ALIKE, _LONGEST_GLITCH)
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
        glitches = _glitches(white.samples, lengths)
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


def on_all_samples(source: Source, samples: Complex, kept: Gate | None) -> Source:
    """A source from the `kept` samples, for all of them. Its output is 0 at the others."""
    output = source.weights.conj() @ samples
    if kept is None:  # The search saw them with dither, which the convex step must not report.
        return source._replace(output=output, answer=None)
    gate, in_burst = kept.copy(), kept.copy()
    in_burst[kept] = gate_from(source.active, source.output.size)
    if source.gate is not None:
        gate[kept] = source.gate
    # A source carries on through a glitch, and through a few samples that rounded to zero.
    beside = np.pad(in_burst, 1, constant_values=True)
    for start, stop in runs(~kept):
        is_brief = stop - start <= _LONGEST_GLITCH or samples[:, start:stop].any()
        in_burst[start:stop] = is_brief and beside[start] and beside[stop + 1]
    return source._replace(output=output * kept, gate=gate, active=runs(in_burst), answer=None)


def _lattice(row: Complex) -> tuple[float, int]:
    """The spacing of a row's values and their number, if they are few and evenly spaced."""
    values = np.sort(row[:: max(row.size // _SEEN, 1)].real)
    gaps = values[1:] - values[:-1]
    gaps = gaps[gaps > 1e-6 * (values[-1] - values[0])]
    if not 0 < gaps.size < min(_MOST_LEVELS, values.size // 4):
        return 0.0, gaps.size + 1
    multiples = gaps / gaps.min()
    is_even = np.abs(multiples - multiples.round()).max() < 0.01
    return float(gaps.min()) * is_even, gaps.size + 1


def dithered(samples: Complex) -> Complex:
    """A coarse converter's lattice would look like rings, so its cells are filled with noise."""
    most = min(_MOST_LEVELS, samples.shape[1] // 4)
    if len(set(samples[0, : most + 8].real.tolist())) > most:
        return samples  # A quick way to the usual answer.
    steps, most_levels = [], 0
    for row in samples:
        step, levels = _lattice(row)
        if not (step or most_levels or levels == 1):  # The first live channel speaks for all.
            return samples
        steps.append(step)
        most_levels = max(most_levels, levels if step else 0)
    if most_levels < _FEWEST_LEVELS:
        return samples
    noise = np.random.default_rng(0).random((len(samples), 2 * samples.shape[1])) - 0.5
    return samples + np.array(steps)[:, None] * noise.view(complex) * samples.any(axis=0)
