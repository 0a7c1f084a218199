"""Find sources with few taps, where that is quick and sure, and then fit all the taps to each."""

from collections.abc import Iterator, Sequence

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.sameness import is_same
from beamdsl._methods.blind.source import Envelope, Source
from beamdsl._methods.blind.sources import find_sources
from beamdsl._methods.blind.taps.equalising import equalised, has_independent_samples, merit_of
from beamdsl._methods.blind.taps.fitting import copies, delayed
from beamdsl._methods.blind.taps.stack import LATEST_ECHO, Stack, stack_of
from beamdsl._model.taps import middle_taps
from beamdsl._program.covariance import ROUNDING, spectrum
from beamdsl._program.problem import Problem
from beamdsl._solvers.choice import Settings

FEW_TAPS = 3  # One each side of the middle, which brings out a source that skew hides.
_MORE_TAPS = 7  # Enough for jammers on all the sensors but one, and far quicker than all taps.
_WITHIN = 1e-9  # The part of a unit vector that may lie outside the weights that are allowed.
_SIGNIFICANT = 9  # A squared correlation three standard deviations above chance.


def tapped_sources(
    program: Problem,
    settings: Settings,
    start: Complex | None = None,
    envelope: Envelope = "constant",
) -> Iterator[Source]:
    """As `find_sources` for stacked samples, but with each source once, at its best delay."""
    return sources_in(stack_of(program, envelope), settings, start)


def sources_in(
    stack: Stack, settings: Settings, start: Complex | None = None, widest: int | None = None
) -> Iterator[Source]:
    """The search takes more taps until a source is sure, up to the `widest` or else all of them."""
    widest = min(widest or stack.taps, stack.taps)
    few = min(FEW_TAPS, widest)
    known: list[Source] = []
    rejected: list[Source] = []

    def new_sources(width: int, without: Sequence[Source] = ()) -> Iterator[Source]:
        for seed in _seeds(stack, width, settings, start, without):
            if not _is_among(seed, known):
                may_stay = not without and (width == 1 or has_independent_samples(seed))
                found = equalised(stack, seed, may_stay)
                if not _is_among(found, known):
                    (known if found.is_sure else rejected).append(found)
                    if found.is_sure:
                        yield found
            if not seed.stands_out:  # Echoes may have hidden this one, but hardly those after it.
                return

    for width in sorted({1, few, min(_MORE_TAPS, widest), widest}):
        yield from new_sources(width)
        if known:
            break
    # The echoes of the known sources may have filled every dimension, and hidden another.
    count = 0
    while count < len(known) < len(stack.samples):
        count = len(known)
        yield from new_sources(few, known.copy())
    if not known and not rejected:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    if known:  # So many searches give chance many tries.
        rejected = [each._replace(is_wanted=False) for each in rejected]
    yield from sorted(rejected, key=lambda a: (not a.is_wanted, not a.stands_out, -merit_of(a)))


def _seeds(
    stack: Stack,
    width: int,
    settings: Settings,
    start: Complex | None,
    known: Sequence[Source],
) -> Iterator[Source]:
    """The sources that the middle `width` taps show, once those `known` are taken out."""
    selection = middle_taps(len(stack.samples), stack.taps, width)
    allowed = _within(stack.allowed, selection)
    if allowed is not None and not allowed.size:
        return
    factor = None if start is None or not (selection.T @ start).any() else selection.T @ start
    heard = _cancelled(selection.T @ stack.samples, known, stack.reach + LATEST_ECHO)
    for seed in find_sources(heard, allowed, settings, factor, stack.envelope):
        yield embedded(seed, selection)


def embedded(seed: Source, selection: Complex) -> Source:
    """With its weights, and the space of its convex step, written for all the taps."""
    basis = selection if seed.basis is None else selection @ seed.basis
    return seed._replace(weights=selection @ seed.weights, basis=basis, answer=None)


def _is_among(source: Source, known: Sequence[Source]) -> bool:
    return is_same(source.gated(), [each.gated() for each in known])


def _within(basis: Complex | None, selection: Complex) -> Complex | None:
    """A basis of the weights on the selected taps that `basis` allows."""
    if basis is None:
        return None
    span = np.linalg.qr(basis)[0]
    _, outside, axes = np.linalg.svd(selection - span @ (span.conj().T @ selection))
    return axes[outside < _WITHIN].conj().T


def _cancelled(samples: Complex, known: Sequence[Source], reach: int) -> Complex:
    """What is left of the samples once every delay of the known sources is taken out."""
    if not known:
        return samples
    heard = np.vstack([copies(source.gated(), reach) for source in known])
    powers, axes = spectrum(heard, trusted=0)
    live = powers > ROUNDING * powers[0]
    inverse = axes[:, live] / powers[live] @ axes[:, live].conj().T / samples.shape[1]
    return (samples - samples @ heard.conj().T @ inverse @ heard) * samples.any(axis=0)


def strongest_paths(program: Problem, outputs: Complex) -> tuple[Complex, Complex]:
    """Samples without taps, (P, N), and each row of `outputs` lined up with its strongest path.

    From these, signatures and directions are found as they are without taps.
    """
    if not program.taps:
        return program.samples, outputs
    samples = np.ascontiguousarray(program.samples[:: program.taps])
    reach = program.taps + LATEST_ECHO
    powers, axes = spectrum(samples)
    lined_up = []
    for output in outputs:
        heard = np.abs(axes.conj().T @ samples @ copies(output, reach).conj().T) ** 2
        chance = powers[:, None] * np.vdot(output, output).real
        strengths = np.maximum(heard - _SIGNIFICANT * chance, 0).sum(axis=0)
        best = (strengths if strengths.any() else heard.sum(axis=0)).argmax()
        lined_up.append(delayed(output, reach - int(best)))
    return samples, np.array(lined_up)
