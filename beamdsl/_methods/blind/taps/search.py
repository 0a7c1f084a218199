"""Find sources with few taps, where that is quick and sure, and then fit all the taps to each."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.extraction import extract
from beamdsl._methods.blind.glitches import without_glitches
from beamdsl._methods.blind.steadiness import steadiness
from beamdsl._methods.blind.taps.equalising import LATEST_ECHO, equalised
from beamdsl._methods.blind.taps.fitting import SAME_SOURCE, copies, correlation, delayed
from beamdsl._methods.blind.whitening import whiten
from beamdsl._model.taps import middle_taps
from beamdsl._program.covariance import ROUNDING, spectrum
from beamdsl._program.program import Program, squared_norms
from beamdsl._solvers.choice import Settings

Search = Callable[[Complex, Complex | None, Settings, Complex | None], Iterator[Candidate]]

_FEW_TAPS = 3  # One each side of the middle, which brings out a source that skew hides.
_MORE_TAPS = 7  # Enough for jammers on all the sensors but one, and far quicker than all taps.
_SURE_LENGTH = 128  # Samples in a burst. Those of chance have 15 to 70.
_QUIET = 0.05  # Of the power in the bursts. Those of chance leave several times as much between.
_LOUDER_THAN_NOISE = 2  # A ratio of powers, which allows for the noise that a fit hides.
_WITHIN = 1e-9  # The part of a unit vector that may lie outside the weights that are allowed.
_SIGNIFICANT = 9  # A correlation three standard deviations above chance.


def tapped_candidates(
    program: Program,
    settings: Settings,
    start: Complex | None,
    search: Search,
    *,
    thorough: bool = True,
) -> Iterator[Candidate]:
    """What `search` would yield for the stacked samples, but with one candidate for each source.

    If few taps show no source, a `thorough` search goes on with all of them, which is slow.
    """
    taps = program.taps or 1
    samples, reach = _without_glitches(program.samples, taps), taps + 2 * LATEST_ECHO
    program = program._replace(samples=samples)
    known: list[Candidate] = []
    rejected: list[Candidate] = []

    def new_sources(
        seeds: Iterable[Candidate], may_stay: bool = True, if_steady: bool = False
    ) -> Iterator[Candidate]:
        for seed in seeds:
            if not _is_among(seed, known, reach):
                found = equalised(program, seed, may_stay)
                if if_steady and not _is_steady(program, found):
                    return
                if may_be_chance(found):
                    found = found._replace(is_constant_modulus=False, stands_out=False)
                if not _is_among(found, known, reach):
                    (known if found.stands_out else rejected).append(found)
                    if found.stands_out:
                        yield found
            if not seed.stands_out:
                return

    def seeds(width: int, search: Search, without: Sequence[Candidate] = ()) -> Iterator[Candidate]:
        selection = middle_taps(len(samples), taps, width)
        allowed = _within(program.basis, selection)
        if allowed is None or allowed.size:
            factor = None if start is None else selection.T @ start
            heard = _without(selection.T @ samples, without, reach)
            for seed in search(heard, allowed, settings, factor if np.any(factor) else None):
                # With taps, the search finds a run of bursts in any coloured noise.
                if width == 1 or not (seed.stands_out and may_be_chance(seed)):
                    yield embedded(seed, selection)

    few = min(_FEW_TAPS, taps)
    for width in sorted({1, few, min(_MORE_TAPS, taps), taps if thorough else few}):
        # A source that is always on is far quicker to find alone, so it is tried first.
        if width > 1:
            yield from new_sources(seeds(width, _steadiest), if_steady=width == few)
        if width <= few:
            yield from new_sources(seeds(width, search))
        if any(source.is_constant_modulus for source in known):
            break
    # The echoes of the known sources may have filled every dimension, and hidden another.
    count = 0
    while count < len(known) < len(samples):
        count = len(known)
        yield from new_sources(seeds(few, _steadiest, known), may_stay=False)
    if not known and not rejected:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    # Weights that were fitted to a few samples are the steadiest, and mean the least.
    yield from sorted(rejected, key=lambda each: (may_be_chance(each), each.dispersion))


def _steadiest(
    samples: Complex, allowed: Complex | None, settings: Settings, start: Complex | None
) -> Iterator[Candidate]:
    """The best beam that is always on. Among so many weights, bursts are too slow to scan for."""
    if (white := whiten(samples, allowed)).signals:
        answer, optimum = extract(white, settings, start, floor_seen=True)
        yield always_on(samples, white, optimum, answer, white)


def _is_steady(program: Program, found: Candidate) -> bool:
    """Whether it is one source that is always on, and not a long burst or talkers in turn."""
    samples, (output,) = strongest_paths(program, found.output[None])
    heard = np.flatnonzero(samples.any(axis=0) & (output != 0))
    if not heard.size:
        return False
    white = whiten(samples.take(heard, axis=1), None)
    return steadiness(white, squared_norms(white.samples), found._replace(output=output[heard]))[0]


def _without_glitches(samples: Complex, taps: int) -> Complex:
    """With zeros for each column in which any tap holds a glitch, or a zero for a lost sample."""
    record = np.hstack([samples[taps - 1 :: taps, : taps - 1], samples[::taps]])
    if samples.shape[1] < taps:
        return samples
    kept = without_glitches(record, None, whiten(record, None))[0]
    if kept is None:
        return samples
    whole = np.lib.stride_tricks.sliding_window_view(kept, taps).all(axis=1)
    # Where zeros are so common that little would be left, they are part of the signal.
    return samples * whole if 2 * whole.sum() > kept.sum() else samples


def _within(basis: Complex | None, selection: Complex) -> Complex | None:
    """A basis of the weights on the selected taps that `basis` allows."""
    if basis is None:
        return None
    span = np.linalg.qr(basis)[0]
    _, outside, axes = np.linalg.svd(selection - span @ (span.conj().T @ selection))
    return axes[outside < _WITHIN].conj().T


def embedded(seed: Candidate, selection: Complex) -> Candidate:
    """With its weights and its convex step written for all the taps."""
    samples, _, penalty, basis = seed.convex[:4]
    assert basis is not None
    convex = seed.convex._replace(
        samples=selection @ samples, penalty=selection @ penalty, basis=selection @ basis
    )
    answer = seed.answer._replace(factor=selection @ seed.answer.factor)
    return seed._replace(convex=convex, answer=answer, weights=selection @ seed.weights)


def may_be_chance(found: Candidate) -> bool:
    """Coloured noise and fading signals are steady now and then, but are as loud in between."""
    if found.gate is None or np.count_nonzero(found.gate) >= _SURE_LENGTH * len(found.active):
        return False
    between = np.abs(found.output[~found.gate]) ** 2
    noise = min(found.noise_share, 2 * found.dispersion)
    return bool(between.sum() > between.size * max(_QUIET, _LOUDER_THAN_NOISE * noise))


def _is_among(candidate: Candidate, known: list[Candidate], reach: int) -> bool:
    output = candidate.gated()
    return any(correlation(output, other.gated(), reach) > SAME_SOURCE for other in known)


def _without(samples: Complex, known: Sequence[Candidate], reach: int) -> Complex:
    """What is left of the samples once every delay of the known sources is taken out."""
    if not known:
        return samples
    heard = np.vstack([copies(source.gated(), reach) for source in known])
    powers, axes = spectrum(heard, trusted=0)
    live = powers > ROUNDING * powers[0]
    inverse = axes[:, live] / powers[live] @ axes[:, live].conj().T / samples.shape[1]
    return (samples - samples @ heard.conj().T @ inverse @ heard) * samples.any(axis=0)


def strongest_paths(program: Program, outputs: Complex) -> tuple[Complex, Complex]:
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
