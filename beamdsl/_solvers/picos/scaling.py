"""Coordinates in which Z and the objective are near 1, as interior-point solvers expect."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.bounds_grid import imposed_columns
from beamdsl._program.conditioning import condition
from beamdsl._program.frame import make_frame, term_rows
from beamdsl._program.program import Program

_MOST_PASSES = 8
_STALLED = 0.3  # A pass that leaves this share of the size has found it, near enough.
_LARGEST_FALL = 1e-3  # In one pass, so that the bounds are not overshot.
_FURTHEST_STEP = 10  # Where nothing else sets a direction's scale, in typical lengths.
_WEAK_RESPONSE = 1e-6  # Meeting a magnitude through weaker responses takes untypical weights.


def _typical_weights(program: Program, basis: Complex) -> Complex:
    """Cheap weights that come near meeting the equalities."""
    weights = basis[:, -1] if program.anchored else np.zeros(len(basis), complex)
    free = basis[:, :-1] if program.anchored else basis
    for bounds in program.bounds:
        if bounds.sense != "upper" and free.size:
            responses = bounds.columns.conj().T
            run = len(responses) // bounds.limits.size
            shortfall = np.sqrt(bounds.limits / run).repeat(run) - responses @ weights
            weights = (
                weights
                + free @ np.linalg.lstsq(responses @ free, shortfall, rcond=_WEAK_RESPONSE)[0]
            )
    return weights


def _size_at(program: Program, weights: Complex) -> tuple[float, float]:
    """The objective's rough size, and mean(z), near these weights."""
    spread, _, target, _ = program.misfit
    power = float(program.powers_at(weights[:, None]).mean())
    size = max(program.objective(weights[:, None]), spread * target**2)
    return max(size, program.negligible()) if size else 1.0, power


def _metric(program: Program, size: float, length: float) -> Complex:
    """A penalty that also counts the terms, and bounds as `size` where they are just met."""
    parts = [program.penalty]
    for bounds in program.bounds:
        columns, run = imposed_columns(bounds)
        parts.append(columns * np.sqrt(size * run / columns.shape[1]))
    for rows in term_rows(program.terms, size):
        on_weights, on_conjugate = np.split(np.sqrt(size) * rows[:, :-1].T, 2)
        parts += [on_weights.conj(), on_conjugate]
    if program.beyond_native():  # What these parts see is unknown, so no direction is left out.
        identity = np.eye(len(program.samples), dtype=complex)
        parts.append(np.sqrt(size) / (_FURTHEST_STEP * length) * identity)
    return np.hstack(parts)


def _basis_with_bounds(program: Program) -> tuple[Complex, float]:
    """Bounds see directions that the objective may not, and can squeeze those that it does.

    Start from the shortest weights, which are tame, and trust the objective more at each pass,
    for as long as that keeps the typical weights within the bounds.
    """
    sensors = len(program.samples)
    allowed = np.eye(sensors, dtype=complex) if program.basis is None else program.basis
    weights = _typical_weights(program, allowed)
    size, power = _size_at(program, weights)
    least = 0.0
    rms = np.linalg.norm(program.samples) / np.sqrt(program.samples.shape[1])
    length = float(np.linalg.norm(weights) or np.sqrt(program.misfit.target) / rms or 1.0)
    if program.terms or program.conditions or not program.objective(weights[:, None]):
        size = least = make_frame(program).size
    for count in range(_MOST_PASSES):
        basis, _ = condition(program, _metric(program, size, length), power)
        weights = _typical_weights(program, basis)
        smaller, power = _size_at(program, weights)
        upper = (bounds for bounds in program.bounds if bounds.sense == "upper")
        strays = any(bounds.ratios(weights[:, None]).mean() > 1 for bounds in upper)
        smaller = max(smaller, least)
        if strays or smaller > _STALLED * size or count == _MOST_PASSES - 1:
            break
        size = max(smaller, _LARGEST_FALL * size)
    return basis, size


def scaled_basis(program: Program) -> tuple[Complex, float]:
    """A basis of the program's space, and the objective's rough size."""
    if program.bounds or program.beyond_native():
        basis, size = _basis_with_bounds(program)
    else:
        basis, _ = condition(program)
        size, _ = _size_at(program, _typical_weights(program, basis))
    basis = basis.copy()
    basis[:, : basis.shape[1] - program.anchored] *= np.sqrt(size)
    return basis, size
