"""A basis in which the program is well scaled, whatever the data's units and dynamic range."""

from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.covariance import ROUNDING, covariance, covariance_root
from beamdsl._program.program import Program, squared_norms
from beamdsl._runtime.lapack import blas, lapack

_WORST_CONDITION = 1e12


class Conditioned(NamedTuple):
    """A basis of the program's space with Tᴴ(weight·R + FFᴴ)T = I, apart from any anchor.

    The anchor stays last and keeps its gains, and is orthogonal to the others in that metric.
    Directions that neither the samples nor the penalty see are left out.
    """

    basis: Complex
    weight: float


def condition(program: Program, penalty: Complex | None = None, power: float = 0.0) -> Conditioned:
    """Balance the misfit's curvature, 2·spread·mean(z)·R, against the penalty (or another F).

    `power` is a guess at mean(z), for when it may be far above the misfit's target.
    """
    penalty = program.penalty if penalty is None else penalty
    spread, _, target, _ = program.misfit
    lower = covariance(program.samples)
    power = max(power, target)
    if not power:  # The level is free, so start from the scale that the constraints set.
        reach = 1.0 if program.basis is None else squared_norms(program.basis)[-1]
        power = lower.trace().real * reach
    for _ in range(3):
        weight = 2 * spread * power
        quick = _by_cholesky(program, penalty, lower, weight)
        basis = _by_singular_values(program, penalty, weight) if quick is None else quick
        if not (program.anchored and spread):
            break
        output = basis[:, -1].conj() @ program.samples
        anchor_power = max(target, np.vdot(output, output).real / output.size)
        if 0.05 * power < anchor_power < 20 * power or anchor_power < 1e-20 * power:
            break
        power = anchor_power
    return Conditioned(basis, weight)


def _by_cholesky(
    program: Program, penalty: Complex, lower: Complex, weight: float
) -> Complex | None:
    if penalty.size:
        metric = blas().zherk(1.0, penalty, beta=weight, c=lower, lower=True)
    else:
        metric = weight * lower
    size = sum(metric.diagonal().real.tolist())
    allowed = program.basis
    if allowed is not None:
        metric = allowed.conj().T @ blas().zhemm(1.0, metric, allowed, lower=True)
    triangle, failed = lapack().zpotrf(metric, lower=True, overwrite_a=True)
    if failed:
        return None
    if program.anchored:
        triangle[-1, -1] = 1
    inverse, _ = lapack().ztrtri(triangle, lower=True, overwrite_c=True)
    basis = np.conjugate(inverse, order="C").T
    free = basis.T[:-1] if program.anchored else basis.T
    if np.vdot(free, free).real * size > _WORST_CONDITION:
        return None
    return basis if allowed is None else allowed.dot(basis)


def _by_singular_values(program: Program, penalty: Complex, weight: float) -> Complex:
    root = np.hstack([np.sqrt(weight) * covariance_root(program.samples), penalty])
    allowed = np.eye(len(root), dtype=complex) if program.basis is None else program.basis
    free = allowed[:, :-1] if program.anchored else allowed
    left, spread, right = np.linalg.svd(free.conj().T @ root, full_matrices=False)
    penalised = np.linalg.norm((free @ left).conj().T @ penalty, axis=1)
    seen = (spread > ROUNDING * np.linalg.norm(root)) | (penalised > 1e-8 * np.linalg.norm(penalty))
    spread = np.maximum(spread, penalised)
    basis = free @ (left[:, seen] / spread[seen])
    if not program.anchored:
        return basis
    anchor = allowed[:, -1]
    return np.column_stack([basis, anchor - basis @ (right[seen] @ (anchor @ root.conj()))])
