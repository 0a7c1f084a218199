"""Coordinates in which Z and the objective are near 1, as interior-point solvers expect."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Program, squared_norms


def _typical_weights(program: Program, basis: Complex) -> Complex:
    """Cheap weights that come near meeting the equalities."""
    weights = basis[:, -1] if program.anchored else np.zeros(len(basis), complex)
    free = basis[:, :-1] if program.anchored else basis
    for bounds in program.bounds:
        if bounds.exact and free.size:
            responses = bounds.columns.conj().T
            shortfall = np.sqrt(bounds.limits) - responses @ weights
            weights = weights + free @ np.linalg.lstsq(responses @ free, shortfall, rcond=1e-6)[0]
    return weights


def scaled_basis(program: Program) -> tuple[Complex, float]:
    """A basis of the program's space, and the objective's rough size."""
    basis, _ = condition(program)
    weights = _typical_weights(program, basis)
    spread, _, target, _ = program.misfit
    size = max(program.objective(weights[:, None]), spread * target**2)
    mean_power = float(np.mean(np.abs(weights.conj() @ program.samples) ** 2))
    size = max(size, program.negligible(mean_power)) if size else 1.0
    if program.bounds or program.extensions:
        # These see directions that the objective may not, and can squeeze those that it does.
        metric = [program.penalty]
        for bounds in program.bounds:
            columns = bounds.columns[:, bounds.imposed]
            count = 1 if bounds.summed else columns.shape[1]
            metric.append(columns * np.sqrt(size / (count * bounds.limits[bounds.imposed])))
        if program.extensions:
            reach = squared_norms(basis).min() * size if basis.size else 1.0
            reach = max(reach, np.vdot(weights, weights).real) or 1.0
            metric.append(np.sqrt(1e-2 * size / reach) * np.eye(len(basis)))
        basis, _ = condition(program, np.hstack(metric).astype(complex), mean_power)
    basis = basis.copy()
    basis[:, : basis.shape[1] - program.anchored] *= np.sqrt(size)
    return basis, size
