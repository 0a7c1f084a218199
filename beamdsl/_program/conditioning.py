"""A basis in which the program is well scaled, whatever the data's units and dynamic range."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.covariance import ROUNDING, covariance, covariance_root
from beamdsl._program.program import Program, squared_norms
from beamdsl._runtime.lapack import squared_length

# Up to here, forming the metric leaves four digits in its weakest direction.
_WORST_CONDITION = 1e12
# The basis is made again, at most so often, while the anchor's output power is this many times
# more or less than was guessed. An anchor that is nulled to rounding error says nothing.
_MOST_GUESSES, _CLOSE_GUESS, _NULLED = 3, 20.0, 1e-20
# A direction that gets less of the penalty's amplitude than this adds nothing to its square.
_UNPENALISED = 1e-8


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
    penalty = program.penalty if penalty is None else np.ascontiguousarray(penalty, complex)
    spread, _, target, _ = program.misfit
    lower = covariance(program.samples)
    allowed = _identity(len(lower)) if program.basis is None else program.basis
    power = max(power, target)
    if not power:  # The level is free, so start from the scale that the constraints set.
        power = lower.trace().real * squared_norms(allowed)[-1]
    for _ in range(_MOST_GUESSES):
        weight, basis = 2.0 * spread * power, allowed.copy()
        if not _whiten()(lower, weight, penalty, int(program.anchored), basis) < _WORST_CONDITION:
            basis = _by_singular_values(program, allowed, penalty, weight)
        if not (program.anchored and spread):
            break
        output = basis[:, -1].conj().dot(program.samples)
        found = max(target, squared_length(output) / output.size)
        if power / _CLOSE_GUESS < found < power * _CLOSE_GUESS or found < _NULLED * power:
            break
        power = found
    return Conditioned(basis, weight)


@functools.lru_cache(maxsize=8)
def _identity(size: int) -> Complex:
    return np.eye(size, dtype=complex)


@functools.cache
def _whiten() -> Callable[[Complex, float, Complex, int, Complex], float]:
    """Imported once it is needed, since it loads Numba."""
    from beamdsl._program.whitening import whiten

    return whiten


def _by_singular_values(
    program: Program, allowed: Complex, penalty: Complex, weight: float
) -> Complex:
    root = np.hstack([np.sqrt(weight) * covariance_root(program.samples), penalty])
    free = allowed[:, :-1] if program.anchored else allowed
    left, strengths, right = np.linalg.svd(free.conj().T @ root, full_matrices=False)
    penalised = np.linalg.norm((free @ left).conj().T @ penalty, axis=1)
    seen = strengths > ROUNDING * np.linalg.norm(root)
    seen |= penalised > _UNPENALISED * np.linalg.norm(penalty)
    basis = free @ (left[:, seen] / np.maximum(strengths, penalised)[seen])
    if not program.anchored:
        return basis
    anchor = allowed[:, -1]
    return np.column_stack([basis, anchor - basis @ (right[seen] @ (anchor @ root.conj()))])
