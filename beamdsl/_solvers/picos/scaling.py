"""Coordinates in which Z and the objective are near 1, as interior-point solvers expect."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Program

_MOST_TURNS = 8


def _typical_weights(program: Program, basis: Complex) -> Complex:
    """Cheap weights that come near meeting the equalities."""
    weights = basis[:, -1] if program.anchored else np.zeros(len(basis), complex)
    free = basis[:, :-1] if program.anchored else basis
    for bounds in program.bounds:
        if bounds.sense != "upper" and free.size:
            responses = bounds.columns.conj().T
            run = len(responses) // bounds.limits.size
            shortfall = np.sqrt(bounds.limits / run).repeat(run) - responses @ weights
            weights = weights + free @ np.linalg.lstsq(responses @ free, shortfall, rcond=1e-6)[0]
    return weights


def _size_at(program: Program, weights: Complex) -> tuple[float, float]:
    """The objective's rough size, and mean(z), near these weights."""
    spread, _, target, _ = program.misfit
    power = float(program.powers_at(weights[:, None]).mean())
    size = max(program.objective(weights[:, None]), spread * target**2)
    return max(size, program.negligible()) if size else 1.0, power


def _metric(program: Program, size: float, length: float) -> Complex:
    """A penalty that also counts each set of bounds, as `size` where they are just met."""
    parts = [program.penalty]
    for bounds in program.bounds:
        runs = bounds.columns.reshape(len(program.samples), bounds.limits.size, -1)
        runs = (runs / np.sqrt(bounds.limits)[:, None])[:, bounds.imposed]
        parts.append(runs.reshape(len(runs), -1) * np.sqrt(size / runs.shape[1]))
    if program.extensions:  # What these see is unknown, so no direction may be left out.
        parts.append(0.1 * np.sqrt(size) / length * np.eye(len(program.samples), dtype=complex))
    return np.hstack(parts)


def _basis_with_bounds(program: Program) -> tuple[Complex, float]:
    """Bounds see directions that the objective may not, and can squeeze those that it does.

    Start from the shortest weights, which are tame, and trust the objective more at each turn,
    for as long as that keeps the typical weights within the bounds.
    """
    sensors = len(program.samples)
    allowed = np.eye(sensors, dtype=complex) if program.basis is None else program.basis
    weights = _typical_weights(program, allowed)
    size, power = _size_at(program, weights)
    rms = np.linalg.norm(program.samples) / np.sqrt(program.samples.shape[1])
    length = float(np.linalg.norm(weights) or np.sqrt(program.misfit.target) / rms or 1.0)
    for turn in range(_MOST_TURNS):
        basis, _ = condition(program, _metric(program, size, length), power)
        weights = _typical_weights(program, basis)
        smaller, power = _size_at(program, weights)
        upper = (bounds for bounds in program.bounds if bounds.sense == "upper")
        strays = any(bounds.ratios(weights[:, None]).mean() > 1 for bounds in upper)
        if strays or smaller > 0.3 * size or turn == _MOST_TURNS - 1:
            break
        size = max(smaller, 1e-3 * size)
    return basis, size


def scaled_basis(program: Program) -> tuple[Complex, float]:
    """A basis of the program's space, and the objective's rough size."""
    if program.bounds or program.extensions:
        basis, size = _basis_with_bounds(program)
    else:
        basis, _ = condition(program)
        size, _ = _size_at(program, _typical_weights(program, basis))
    basis = basis.copy()
    basis[:, : basis.shape[1] - program.anchored] *= np.sqrt(size)
    return basis, size
