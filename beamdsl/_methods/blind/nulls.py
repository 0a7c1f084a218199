"""Null each brief interferer as its power while on deserves, and not only its mean power."""

from collections.abc import Sequence

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.climb import Fit, fit_at, resized, unit
from beamdsl._statistics import density_of, memory

_STEPS = 8  # Each measures what is left of the leaks.
_SIGNIFICANT = 3.0  # Times its error's power is taken off a leak's. A needless null lets in noise.


def with_deeper_nulls(white: Complex, fit: Fit, others: Sequence[Fit]) -> Fit:
    """The beam of least interference and noise, if each of the `others` were always on.

    A change δ of the unit weights costs |δ|² of output power. It turns the leak ℓ of an interferer
    with the signature c and the duty d into ℓ + cᴴδ, which costs a further (1 − d)·|ℓ + cᴴδ|².
    """
    bursts = [(other.gate, other.output) for other in others if other.gate is not None]
    if not bursts:
        return fit
    size, count = white.shape
    start = resized(fit.coordinates, size)
    waves = np.array([unit(output * gate) * np.sqrt(gate.sum()) for gate, output in bursts])
    lengths = np.array([gate.sum() for gate, _ in bursts])
    signatures = white @ waves.conj().T / lengths
    own = unit(white @ (fit.output if fit.gate is None else fit.output * fit.gate).conj())
    free = signatures - np.outer(own, own.conj() @ signatures)  # The source's gain is kept.
    boosts = 1 - lengths / count
    normal = np.eye(size) + (free * boosts) @ free.conj().T
    repeats = memory(fit.output if fit.gate is None else fit.output[fit.gate])
    change = np.zeros(size, complex)
    # Further rings would absorb a large leak, and so hide it.
    density = fit.density if fit.stretches else density_of(fit.output, fit.gate, most_rings=1)
    best = fit_at(white, start, fit.gate, density, fit.stretches)
    for _ in range(_STEPS):
        leaks, errors = _leaks(best, waves)
        leaks -= free.conj().T @ change  # As they were at the start.
        leaks *= np.maximum(1 - _SIGNIFICANT * repeats * errors / (np.abs(leaks) ** 2 + 1e-300), 0)
        if not leaks.any():
            return fit
        change, earlier = -np.linalg.solve(normal, free @ (boosts * leaks)), change
        best = fit_at(white, unit(start + change), fit.gate, best.density, best.stretches)
        if (np.abs(free.conj().T @ (change - earlier)) ** 2 < errors).all():
            break
    return best if len(fit.density.rings) == 1 else fit_at(white, best.coordinates, fit.gate)


def _leaks(fit: Fit, waves: Complex) -> tuple[Complex, np.ndarray]:
    """How much of each wave the output holds, conjugated, and the variance of that estimate."""
    _, scores, precisions = fit.score
    # A ring shows only the radial half of a leak, so the information is not just the precision.
    information = np.ones(scores.size) if precisions is None else precisions.copy()
    for state in [slice(None)] if fit.gate is None else [fit.gate, ~fit.gate]:
        information[state] *= np.vdot(scores[state], scores[state]).real / information[state].sum()
    seen = np.abs(waves) ** 2 @ information + 1e-300
    return waves @ scores.conj() / seen, 1 / seen
