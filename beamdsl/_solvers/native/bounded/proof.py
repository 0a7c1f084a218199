"""Proofs from the multipliers: a lower bound on the objective, or that no W meets the bounds."""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.covariance import ROUNDING
from beamdsl._program.program import Program
from beamdsl._runtime.lapack import lapack, squared_length
from beamdsl._solvers.native.bounded.search import Search
from beamdsl._solvers.native.misfit import SECOND_ORDER

_EPSILON = float(np.finfo(float).eps)
# The bounds' misses, and each of four changes that make S definite, may cost this share of the gap.
SLACK_SHARE = 0.15
_ROUNDING_SHARE = 0.1  # Of one such share, for the error in forming S.
# A certificate's margin must be this share of its terms, which is far above their rounding error.
_CERTAIN_MARGIN = 1e-9
_DEFINITE = 10 * _EPSILON  # The least eigenvalue that rounding cannot give a matrix of norm 1.


class Proof(NamedTuple):
    """y, and a multiplier for the power of each imposed bound; and the bound that they prove."""

    dual: Real
    multipliers: Real
    bound: float


def prove(search: Search, tolerance: float) -> Proof:
    """The slopes at the search's point, made into a dual point."""
    (program, imposed, _, columns, starts), point = search.frame, search.point
    count, slack = program.samples.shape[1], SLACK_SHARE * tolerance * search.size
    dual, multipliers = point.slopes[:count], point.slopes[starts[:-1]]
    may_form_s = _rounding_in_s(search) < _ROUNDING_SHARE * slack

    def proof(least: float) -> Proof:
        bound = least - program.misfit.conjugate(dual) - float(np.add.reduce(multipliers))
        return Proof(dual, multipliers, bound) if bound > 0 else Proof(0 * dual, 0 * multipliers, 0)

    if may_form_s and len(search.rows) == program.anchored and not search.tilt:
        found = proof(_by_cholesky(point.gram.T, True))
        if point.objective - found.bound < slack:
            return found

    # S is singular at any other optimum. Add a little of R, of C and of each bound's own matrix.
    power, cost = point.powers[:count].mean(), point.powers[count : starts[0]].sum()
    lift, shrink, level = search.tilt, 0.0, program.misfit.level
    if level:
        lift = min(slack / max(power, slack * _EPSILON), SECOND_ORDER * math.sqrt(slack * level))
    if cost > slack * _EPSILON:
        shrink = min(slack / cost, SECOND_ORDER * math.sqrt(tolerance))
    dual = (dual + lift / count) / (1 + shrink)
    multipliers = _eased(multipliers / (1 + shrink), imposed.highest, slack)
    weights = np.concatenate([dual, np.ones(starts[0] - count), multipliers.repeat(imposed.runs)])
    if may_form_s:
        found = proof(_by_cholesky((columns.T * weights) @ columns.conj(), program.anchored))
        if found.bound:
            return found
    as_given = np.hstack([program.samples, program.penalty, imposed.columns])
    return proof(_least_trace(program, as_given, weights))


def contradiction(search: Search) -> Real | None:
    """Multipliers for which Σ multiplier·(q − 1) is positive at every W that the equalities allow.

    It is not positive at any W that meets the bounds, so they certify that there is none.
    """
    (program, imposed, _, _, starts), point = search.frame, search.point
    multipliers = point.slopes[starts[:-1]]
    margin = float(multipliers @ (search.frame.by_bound(point.powers) - 1))
    candidates = [multipliers] if margin > 0 else []
    if candidates and multipliers.min() < 0:
        # Lower bounds make the sum indefinite, unless those with no part in it are left out.
        sizes = np.abs(multipliers)
        strong = np.where(sizes**2 > search.size * sizes.max(), multipliers, 0)
        candidates += [_eased(each, imposed.highest, margin / 4) for each in (multipliers, strong)]
    for candidate in candidates:
        least = _least_trace(program, imposed.columns, candidate.repeat(imposed.runs))
        if least - candidate.sum() > _CERTAIN_MARGIN * np.abs(candidate).sum():
            return candidate
    return None


def _eased(multipliers: Real, highest: Real, slack: float) -> Real:
    """Raised, so that S gains in every direction that they see. That costs up to 2·slack."""
    sizes = np.abs(multipliers)
    raised = multipliers + sizes * (slack / max(sizes.sum(), 2 * slack))
    return raised + (highest > 0) * (slack / multipliers.size)


def _rounding_in_s(search: Search) -> float:
    """About how far the bound could be off, if S were formed in the frame's basis."""
    program, basis = search.frame.program, search.frame.basis
    if basis.shape[1] != (len(basis) if program.basis is None else program.basis.shape[1]):
        return math.inf
    free = search.rows[:, : basis.shape[1] - program.anchored]
    diagonal = np.abs(search.point.gram.diagonal()).tolist()
    size = squared_length(free) * (1 + sum(diagonal[: free.shape[1]]))
    return 4 * _EPSILON * (size + sum(diagonal[free.shape[1] :]))


def _by_cholesky(matrix: Complex, anchored: bool) -> float:
    """As `_least_trace`, from S's upper triangle in the frame's basis."""
    triangle, failed_at = lapack().zpotrf(matrix, clean=False)
    if failed_at and not (anchored and failed_at == len(matrix)):
        return -math.inf
    cross = triangle[:-1, -1]
    return float(matrix[-1, -1].real - squared_length(cross)) if anchored else 0.0


def _least_trace(program: Program, columns: Complex, weights: Real) -> float:
    """The least tr(S·W) over the W that the equalities allow, for S = Σ weight·ccᴴ.

    S is never formed. With S = G·diag(signs)·Gᴴ, an SVD of G keeps the signs of S's eigenvalues
    clear of the columns' dynamic range.
    """
    used = weights != 0
    signs, root = np.sign(weights[used]), columns[:, used] * np.sqrt(np.abs(weights[used]))
    responses = root if program.basis is None else program.basis.conj().T @ root
    free = responses[:-1] if program.anchored else responses
    _, lengths, rows = np.linalg.svd(free, full_matrices=False)
    rows = rows[lengths > ROUNDING * np.linalg.norm(root)]
    levels, axes = np.linalg.eigh((rows * signs) @ rows.conj().T)
    if levels.size and levels[0] < _DEFINITE:
        return -math.inf
    if not program.anchored:
        return 0.0
    rest = responses[-1] - (responses[-1] @ rows.conj().T) @ rows
    cross = axes.conj().T @ (rows @ (signs * rest.conj()))
    return float(signs @ np.abs(rest) ** 2 - np.sum(np.abs(cross) ** 2 / levels))
