"""Climb on from a shaped source's rings, under the model of its pulses."""

import itertools
from collections.abc import Iterator

import numpy as np

from beamdsl._methods.blind.climb import Fit, fit_at, fit_with, paying_step, unit
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._statistics import Stretch, clock_of, runs, stretch_of

# Samples that share a clock. Each burst has its own, and a real one drifts over a long record.
_SHORTEST, _LONGEST = 64, 4096
_OVERSAMPLED = 0.2  # −14 dB. Neighbouring samples that correlate less are separate symbols.
# 3 dB in the information. A ring shows only half of the noise, so FM could gain that much too.
_LEAST_GAIN = 2.0
_MOST_STEPS, _STILL_GAINING = 6, 1.1  # They end when the error falls by under 0.4 dB.


def with_pulses(white: Whitened, fit: Fit) -> Fit:
    """The fit with a clock for each stretch whose symbols tell more than its samples' envelope."""
    if len(fit.density.rings) == 1 or fit.coordinates.size == 1:
        return fit
    stretches = []
    for part in _parts(fit):
        if (stretch := _timed(fit, part)) is None:
            break
        stretches.append(stretch)
    if not stretches:
        return fit
    fit = fit_with(fit.coordinates, fit.output, fit.gate, fit.score, stretches)
    for _ in range(_MOST_STEPS):
        coordinates, earlier = unit(paying_step(white, fit)), fit
        fit = fit_at(white.samples, coordinates, fit.gate, fit.density, fit.stretches)
        if fit.information < _STILL_GAINING * earlier.information:
            break
    return fit


def _parts(fit: Fit) -> Iterator[slice]:
    """The longest first, since the others will hardly show a clock if that does not."""
    bursts = [[0, fit.output.size]] if fit.gate is None else runs(fit.gate).tolist()
    for start, stop in sorted(bursts, key=lambda burst: burst[0] - burst[1]):
        if stop - start >= _SHORTEST:
            edges = np.linspace(start, stop, 1 - (start - stop) // _LONGEST).astype(int)
            yield from itertools.starmap(slice, itertools.pairwise(edges.tolist()))


def _timed(fit: Fit, part: slice) -> Stretch | None:
    output, scores = fit.output[part], fit.score.scores[part]
    if likeness(output[1:], output[:-1]) < _OVERSAMPLED or (clock := clock_of(output)) is None:
        return None
    stretch = stretch_of(fit.output, part, clock)
    return stretch if stretch.precision > _LEAST_GAIN * np.mean(np.abs(scores) ** 2) else None
