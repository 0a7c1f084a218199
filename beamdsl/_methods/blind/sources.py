"""The one search for sources, which `blind`, `separate` and `track` share. It warns of nothing.

The convex step comes first. If it leads to a clean source in stationary samples, a caller that
wants one source stops there. Otherwise all components are found, judged and put in order.
"""

from collections.abc import Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.climb import Fit, fit_at, settled, unit
from beamdsl._methods.blind.convex import relaxed
from beamdsl._methods.blind.deflation import complement, components, polished
from beamdsl._methods.blind.glitches import dithered, on_all_samples, without_glitches
from beamdsl._methods.blind.nulls import with_deeper_nulls
from beamdsl._methods.blind.sameness import is_same
from beamdsl._methods.blind.shaped import with_pulses
from beamdsl._methods.blind.source import CLEAN, Envelope, Source, source_of
from beamdsl._methods.blind.starts import from_convex_step
from beamdsl._methods.blind.turns import is_stationary
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._program.program import Answer
from beamdsl._solvers.choice import Settings

_FAINT = 0.1  # A receiver's distortion is at least 10 dB under its cause.
_ROUGH_NATS = 0.04  # What a ring gains for each sample at an SINR of 3 dB.


def find_sources(
    samples: Complex,
    allowed: Complex | None,
    settings: Settings,
    start: Complex | None = None,
    envelope: Envelope = "constant",
) -> Iterator[Source]:
    """The wanted sources, the cleanest first; and then other beams, until the dimensions run out.

    `allowed` spans the weights that may be used, and `start` is a factor of an earlier W. The work
    for each item is done when it is asked for.
    """
    if allowed is not None and allowed.shape[0] == allowed.shape[1]:
        allowed = None  # Gains alone rule out no direction.
    usable = dithered(samples)
    white = whiten(usable, allowed)
    if not white.signals:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    kept, _, white, _ = without_glitches(usable, allowed, white)
    found = _in_order(white, settings, start, envelope)
    if kept is None and usable is samples:
        return found
    return (on_all_samples(each, samples, kept) for each in found)


def source_from(samples: Complex, known: Source, factor: Complex, envelope: Envelope) -> Source:
    """The source that W = factor·factorᴴ leads to, in the space of a `known` one's convex step."""
    white = whiten(samples, known.basis)
    fit = settled(white, from_convex_step(white.samples, white.inverse @ factor))
    found = source_of(white, fit, envelope)
    return known if is_same(found.gated(), [known.gated()]) else found


def _in_order(
    white: Whitened, settings: Settings, start: Complex | None, envelope: Envelope
) -> Iterator[Source]:
    signals = white.signals
    factor = None if start is None else white.inverse[:signals] @ start
    answer = relaxed(white.samples[:signals], settings, factor)
    first = polished(white, from_convex_step(white.samples, answer.factor))
    for weights in _users_starts(white, settings):
        first = max(first, polished(white, unit(weights)), key=lambda fit: fit.merit)
    given = _if_sure(white, first, answer, envelope)
    yield from given
    fits, taken = components(white, first, bool(given))
    fits = [with_pulses(white, fit) for fit in fits]
    found = [_with_nulls(white, fit, fits, envelope) for fit in fits]
    yield from sorted(_told_apart(white, found, given), key=_rank)
    for beam in complement(taken, len(white.samples)).T:  # These hear only Gaussian noise.
        yield source_of(white, fit_at(white.samples, beam, None))._replace(is_wanted=False)


def _users_starts(white: Whitened, settings: Settings) -> list[Complex]:
    """In whitened coordinates. With taps they serve only the search that has all of the taps."""
    starts = settings.starts
    if starts is None or starts.shape[1:] != (len(white.basis),):
        return []
    return [each for each in starts @ white.inverse.T if each.any()]


def _if_sure(white: Whitened, fit: Fit, answer: Answer, envelope: Envelope) -> list[Source]:
    """The first fit as a source, if no further search could change it; and otherwise nothing."""
    if fit.gate is not None:
        return []
    source = source_of(white, with_pulses(white, fit), envelope)
    # Without a noise floor, a rough envelope may be that of two sources together.
    is_alone = source.dispersion < CLEAN or len(white.samples) - fit.coordinates.size > 1
    if not (source.is_wanted and is_alone and is_stationary(white.samples, fit.output)):
        return []
    if len(answer.factor) < fit.coordinates.size:  # It needs a convex step in more dimensions.
        return [source]
    basis = white.basis[:, : len(answer.factor)]
    return [source._replace(basis=basis, answer=answer._replace(factor=basis @ answer.factor))]


def _with_nulls(white: Whitened, fit: Fit, fits: list[Fit], envelope: Envelope) -> Source:
    """A component as a source, with deeper nulls on the bursts of the others."""
    plain = source_of(white, fit, envelope)
    deeper = with_deeper_nulls(white.samples, fit, [each for each in fits if each is not fit])
    if deeper is fit:
        return plain
    source = source_of(white, deeper, envelope)
    return source._replace(
        evidence=max(plain.evidence, source.evidence),
        is_wanted=plain.is_wanted or source.is_wanted,
        basis=plain.basis,
        nulls_bursts=True,
    )


def _told_apart(white: Whitened, found: list[Source], given: list[Source]) -> list[Source]:
    """The sources, with no evidence for those that are copies of a stronger one."""
    sources = list(given)
    for strongest in sorted(found, key=lambda each: np.linalg.norm(each.weights)):
        source, originals = strongest, [each for each in sources if each.stands_out]
        if source.stands_out and _is_copy(source, originals):
            source = source._replace(evidence=0.0, is_wanted=False)
        # Its convex step must not lead to the sources before it.
        assert source.basis is not None
        before = [unit(white.inverse @ each.weights) for each in originals if each.gate is None]
        space = complement(before, source.basis.shape[1])
        sources.append(source._replace(basis=source.basis @ space) if space.size else source)
    return sources[len(given) :]


def _is_copy(source: Source, originals: list[Source]) -> bool:
    length = np.vdot(source.weights, source.weights).real
    faint = [np.vdot(each.weights, each.weights).real < _FAINT * length for each in originals]
    # A receiver's distortion and its rounding errors are not quite Gaussian either.
    if any(faint) and source.density.likelihood < _ROUGH_NATS * source.while_on().size:
        return True
    return is_same(source.gated(), [each.gated() for each in originals], faint=faint)


def _rank(source: Source) -> tuple[float, ...]:
    """Wanted sources come first: clean ones that are always on, and then the others by dispersion.

    After them come other signals that stand out, and last whatever is least like steady noise.
    """
    if not source.is_wanted:
        return 1, -max(source.evidence, 0), -source.density.merit
    is_steady = np.diff(source.active).sum() == source.output.size and source.dispersion < CLEAN
    return 0, not source.is_sure, not is_steady, source.dispersion
