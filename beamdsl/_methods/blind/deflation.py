"""Take the components of whitened samples one at a time, until only Gaussian noise is left.

Each is the likeliest among the beams that are uncorrelated with those before it. It is then freed
of that constraint, which would cost it SINR.
"""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.climb import (
    Fit,
    climb,
    fit_at,
    gated_climb,
    off_spectrum,
    overlap,
    resized,
    settled,
    unit,
)
from beamdsl._methods.blind.source import CLEAN
from beamdsl._methods.blind.starts import (
    bursty_starts,
    most_promising,
    real_part_start,
    steady_starts,
)
from beamdsl._methods.blind.talkers import MOST_TALKERS, fit_to_turn, talkers_in
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._statistics import FLOOR_NATS, Gate, density_of, evidence

_FEW_DIMENSIONS = 3  # So few equal eigenvalues may be signals, and are cheap to search.
_SAMPLES_A_WEIGHT = 8  # With fewer, no source is sought in the dimensions that look like noise.
_APART = 0.1  # Beams whose outputs share less power are uncorrelated, but for chance.
_UNMOVED = 0.99  # The outputs of two such beams differ by under −20 dB.
_LEAKY = 4.0  # Times its noise. A beam that is so loud while off hears another talker.


def components(white: Whitened, first: Fit, is_sure: bool) -> tuple[list[Fit], list[Complex]]:
    """Every beam whose output is not stationary Gaussian noise, or else one that is.

    With them come the dimensions that they use up. If `is_sure`, the `first` is not among them.
    """
    fits: list[Fit] = []
    taken = [first.coordinates] if is_sure else []
    while True:
        fit = None if not taken and _is_one_carrier(first) else _likeliest(white, taken)
        if not taken and (fit is None or first.merit > fit.merit):
            fit = _within_bursts(white, first, [])
        if fit is None:
            return fits + _between_turns(white, fits, taken), taken
        taken.append(fit.coordinates)
        if not _is_worthwhile(fit):
            return [*fits, fit], taken
        fits += talkers_in(white, fit, fits)


def _likeliest(white: Whitened, taken: list[Complex]) -> Fit | None:
    """The likeliest worthwhile beam that is uncorrelated with those `taken`, then freed of them.

    The signal subspace is searched first. A source may lie outside it, if it is brief or the noise
    is not white.
    """
    (size, count), signals = white.samples.shape, white.signals
    if count < _SAMPLES_A_WEIGHT * size:
        searches = [signals]
    else:
        searches = [size] if size - signals <= _FEW_DIMENSIONS else [signals, size]
    for dimensions in searches:
        space = complement(taken, dimensions)
        rest = space.conj().T @ white.samples[:dimensions]
        best = _best_climb(rest, least=0) if space.size else None
        if best is not None and _is_worthwhile(best):
            held = space @ best.coordinates
            free = _within_bursts(white, polished(white, held, best.gate), taken)
            has_returned = sum(overlap(free.coordinates, each) for each in taken) > 0.5
            return fit_at(white.samples, held, best.gate) if has_returned else free
    return None


def _best_climb(white: Complex, least: float = -math.inf) -> Fit | None:
    """The climb from the more promising start, or if that finds nothing, from the other.

    A start must have the `least` merit.
    """
    fit = None
    for merit, start in most_promising(white, [*steady_starts(white), *bursty_starts(white)]):
        if merit > least and (fit is None or not _is_worthwhile(fit)):
            other = gated_climb(white, start)
            fit = other if fit is None else max(fit, other, key=_merit)
    return fit


def polished(white: Whitened, coordinates: Complex, gate: Gate | None = None) -> Fit:
    """The nearest maximum, or a likelier one that the density's own freedom has hidden."""
    fit = settled(white, coordinates, gate)
    if len(fit.density.rings) > 1:  # Further rings may have absorbed a leak.
        ring = density_of(fit.output, fit.gate, most_rings=1, phase=False)
        other = climb(white.samples, fit.coordinates, fit.gate, density=ring, rounds=1)
        if other.merit > fit.merit:
            fit = settled(white, other.coordinates, fit.gate)
    if (start := real_part_start(white.samples, fit)) is not None:
        return max(fit, settled(white, start), key=_merit)
    return fit


def _within_bursts(white: Whitened, fit: Fit, taken: list[Complex]) -> Fit:
    """A likelier beam among those that are quiet whenever this one is, if there is one.

    Any mixture of packets with the same edges is either off or on, so the climb stalls there.
    Within the bursts, those packets are sources that are always on.
    """
    if fit.gate is None:
        return fit
    beams, quiet = off_spectrum(white.samples, fit.gate, complement(taken, len(white.samples)))
    space = beams[:, :quiet]
    if quiet < 2 or np.count_nonzero(fit.gate) < _SAMPLES_A_WEIGHT * quiet:
        return fit
    inner = whiten(space.conj().T @ white.samples[:, fit.gate], None)
    best = _best_climb(inner.samples)
    assert best is not None
    start = unit(space @ inner.basis @ best.coordinates)
    if (
        overlap(start, fit.coordinates) > _UNMOVED
        or best.merit < density_of(fit.output[fit.gate]).merit
    ):
        return fit
    return polished(white, start)


def _between_turns(white: Whitened, fits: list[Fit], taken: list[Complex]) -> list[Fit]:
    """More talkers, from the samples in which none is on, if the dimensions ran out before them."""
    size = len(white.samples)
    more: list[Fit] = []
    gated = [each for each in fits if each.gate is not None]
    leaks = (each.density.off_power > _LEAKY * each.density.noise_power for each in gated)
    if complement(taken, size).size or not any(leaks):
        return []
    space = complement([each.coordinates for each in fits if each.gate is None], size)
    while space.size and len(more) < MOST_TALKERS:
        left = np.count_nonzero(np.array([each.gate for each in gated + more]), axis=0) == 0
        if np.count_nonzero(left) < _SAMPLES_A_WEIGHT * size:
            break
        rest = whiten(space.conj().T @ white.samples[:, left], None)
        best = _best_climb(rest.samples) if rest.signals else None
        if best is None or evidence(best.output, size, best.gate, best.density) < 0:
            break
        output, gate = np.zeros(left.size, complex), left.copy()
        output[left], gate[left] = best.gated(), True if best.gate is None else best.gate
        more += talkers_in(white, fit_to_turn(white, output, gate), [])
    return more


def complement(taken: list[Complex], size: int) -> Complex:
    """An orthonormal basis for the beams in `size` dimensions that hardly hear those `taken`."""
    if not taken:
        return np.eye(size, dtype=complex)
    columns = np.transpose([resized(each, size) for each in taken])
    shared, vectors = np.linalg.eigh(columns @ columns.conj().T)
    return vectors[:, shared < _APART]


def _is_one_carrier(fit: Fit) -> bool:
    """Whether the output is a clean ring whose phase holds throughout.

    The sum of two slow BPSK signals on one carrier is off for half of the time, and so is likelier
    than either. The steady one is the simpler account.
    """
    density = fit.density
    is_clean = len(density.rings) == 1 and density.noise_power < 2 * CLEAN
    return fit.gate is None and density.line is not None and is_clean


def _is_worthwhile(fit: Fit) -> bool:
    on_count = fit.output.size if fit.gate is None else np.count_nonzero(fit.gate)
    return fit.merit > FLOOR_NATS * on_count


def _merit(fit: Fit) -> float:
    return fit.merit
