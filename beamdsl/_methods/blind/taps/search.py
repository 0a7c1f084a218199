"""Find sources with few taps, where that is quick and sure, and then fit all the taps to each."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.extraction import extract
from beamdsl._methods.blind.glitches import without_glitches
from beamdsl._methods.blind.taps.equalising import LATEST_ECHO, equalised
from beamdsl._methods.blind.taps.fitting import SAME_SOURCE, copies, correlation, delayed
from beamdsl._methods.blind.whitening import whiten
from beamdsl._program.covariance import ROUNDING, spectrum
from beamdsl._program.program import Program
from beamdsl._solvers.choice import Settings

Search = Callable[[Complex, Complex | None, Settings, Complex | None], Iterator[Candidate]]

_FEW_TAPS = 3  # One each side of the middle, which brings out a source that skew hides.
_SURE_LENGTH = 128  # Samples in a source's bursts, all told.
_QUIET = 0.05  # Of the power in the bursts. Those of chance leave several times as much between.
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
        seeds: Iterable[Candidate], selection: Complex, may_stay: bool
    ) -> Iterator[Candidate]:
        for seed in seeds:
            if not _is_among(seed, known, reach):
                found = equalised(program, embedded(seed, selection), may_stay)
                if not _is_among(found, known, reach):
                    is_source = found.stands_out and not _may_be_chance(found)
                    (known if is_source else rejected).append(found)
                    if is_source:
                        yield found
            if not seed.stands_out:
                return

    few = min(_FEW_TAPS, taps)
    for width in sorted({1, few, taps if thorough else few}):
        selection = middle_taps(len(samples), taps, width)
        allowed = _within(program.basis, selection)
        if allowed is None or allowed.size:
            factor = None if start is None else selection.T @ start
            seeds = search(
                selection.T @ samples, allowed, settings, factor if np.any(factor) else None
            )
            yield from new_sources(seeds, selection, True)
        if any(source.is_constant_modulus for source in known):
            break
    # The echoes of the known sources may have filled every dimension, and hidden another.
    selection = middle_taps(len(samples), taps, few)
    allowed, count = _within(program.basis, selection), 0
    while count < len(known) < len(samples) and (allowed is None or allowed.size):
        count, rest = len(known), _without(selection.T @ samples, known, reach)
        if (white := whiten(rest, allowed)).signals:
            answer, optimum = extract(white, settings, floor_seen=True)
            yield from new_sources(
                [always_on(rest, white, optimum, answer, white)], selection, False
            )
    if not known and not rejected:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    for candidate in sorted(rejected, key=lambda each: each.dispersion):
        yield (
            candidate._replace(is_constant_modulus=False, stands_out=False) if known else candidate
        )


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


def middle_taps(rows: int, taps: int, width: int) -> Complex:
    """The columns of the identity that pick `width` taps of each sensor."""
    first = (taps - width) // 2
    return np.kron(np.eye(rows // taps), np.eye(taps, dtype=complex)[:, first : first + width])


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
    convex = seed.convex._replace(
        samples=selection @ samples, penalty=selection @ penalty, basis=selection @ basis
    )
    answer = seed.answer._replace(factor=selection @ seed.answer.factor)
    return seed._replace(convex=convex, answer=answer, weights=selection @ seed.weights)


def _may_be_chance(found: Candidate) -> bool:
    """So many weights can make a few steady bursts of noise, but leave noise between them."""
    if found.gate is None or np.count_nonzero(found.gate) >= _SURE_LENGTH:
        return False
    return bool(np.mean(np.abs(found.output[~found.gate]) ** 2) > _QUIET)


def _is_among(candidate: Candidate, known: list[Candidate], reach: int) -> bool:
    output = candidate.gated()
    return any(correlation(output, other.gated(), reach) > SAME_SOURCE for other in known)


def _without(samples: Complex, known: list[Candidate], reach: int) -> Complex:
    """What is left of the samples once every delay of the known sources is taken out."""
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
        lined_up.append(delayed(output, reach - int(strengths.argmax())))
    return samples, np.array(lined_up)
