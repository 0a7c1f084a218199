"""Climb on from a shaped source's rings, under the model of its pulses."""

import itertools
from collections.abc import Iterator

import numpy as np

from beamdsl._methods.blind.climb import Fit, Stretch, fit_at, paying_step, unit
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._statistics import clock_of, pulse_errors, runs

# Samples that share a clock. Each burst has its own, and a real one drifts over a long record.
_SHORTEST, _LONGEST = 64, 4096
_OVERSAMPLED = 0.2  # −14 dB. Neighbouring samples that correlate less are separate symbols.
_MOST_STEPS = 6


def with_pulses(white: Whitened, fit: Fit) -> Fit:
    """The fit with a clock for each stretch whose symbols tell more than its samples' envelope."""
    if len(fit.density.rings) == 1 or fit.coordinates.size == 1:
        return fit
    found = (_with_clock(fit, part) for part in _stretches(fit))
    stretches = tuple(itertools.takewhile(lambda each: each is not None, found))
    if not stretches:
        return fit
    fit = fit_at(white.samples, fit.coordinates, fit.gate, fit.density, stretches)
    for _ in range(_MOST_STEPS):
        coordinates, earlier = unit(paying_step(white, fit)), fit
        fit = fit_at(white.samples, coordinates, fit.gate, fit.density, fit.stretches)
        if fit.information < 1.1 * earlier.information:
            break
    return fit


def _stretches(fit: Fit) -> Iterator[slice]:
    """The longest first, since the others will hardly show a clock if that does not."""
    bursts = [[0, fit.output.size]] if fit.gate is None else runs(fit.gate).tolist()
    for start, stop in sorted(bursts, key=lambda burst: burst[0] - burst[1]):
        if stop - start >= _SHORTEST:
            edges = np.linspace(start, stop, 1 - (start - stop) // _LONGEST).astype(int)
            yield from itertools.starmap(slice, itertools.pairwise(edges.tolist()))


def _with_clock(fit: Fit, part: slice) -> Stretch | None:
    """A ring shows half of the noise, so the symbols must more than double the information."""
    output, scores = fit.output[part], fit.score.scores[part]
    if likeness(output[1:], output[:-1]) < _OVERSAMPLED or (clock := clock_of(output)) is None:
        return None
    _, errors, clock = pulse_errors(output, clock)
    gain = 1 / (np.mean(np.abs(errors) ** 2) * np.mean(np.abs(scores) ** 2) + 1e-300)
    return Stretch(part, clock) if gain > 2 else None
