"""From W to one weight vector that does what was declared."""

import functools
from collections.abc import Callable

import numpy as np

from beamdsl._checks import Complex
from beamdsl._model.check import unmet
from beamdsl._model.relaxation import reported
from beamdsl._model.scaling import phase_convention
from beamdsl._program.program import Answer, Program
from beamdsl._solvers.choice import Settings

_LEAST_GAIN = 0.5  # With less, the leading eigenvector would have to be more than doubled.
# The paper's method is W's leading eigenvector, and it is kept unless it costs 0.5 dB or more.
_PAPERS_ALLOWANCE = 10 ** (0.5 / 10) - 1
_REAL = 1e-9  # The share of their power that solvers leave in real weights' imaginary part.


@functools.cache
def _leading_mixture() -> Callable[[Complex], Complex]:
    """Imported once it is needed, since it loads Numba."""
    from beamdsl._program.leading import leading_mixture

    return leading_mixture


def rank_one(program: Program, factor: Complex) -> Complex:
    """Weights in the range of W = factor·factorᴴ, which meet any gains (else scaled by √λ1)."""
    if program.is_cone_program():
        return factor[:, 0]
    leading = _leading_mixture()(np.ascontiguousarray(factor, complex))
    if program.anchored:
        gains = program.gain(factor)
        # W·c keeps every upper bound, as wwᴴ ⪯ W, and is the optimum of a program that is convex.
        if program.is_bounded() or not program.misfit.spread or abs(gains @ leading) < _LEAST_GAIN:
            leading = gains.conj()
        leading = leading / (gains @ leading)
    return factor.dot(leading)[: len(factor) - program.has_spare]


def weights_from(program: Program, convex: Program, answer: Answer, settings: Settings) -> Complex:
    """The program's weights, from the answer to its relaxation."""
    weights = rank_one(convex, answer.factor)
    if program.extensions:
        return _meeting_raw_constraints(program, convex, answer, settings)
    is_in_w = bool(program.terms or program.conditions)
    # With taps, every delay of the source is an optimum, and W mixes them.
    is_mixed = bool(program.misfit.spread) and (program.taps or 1) > 1
    is_papers = not (is_in_w or is_mixed) and all(each.sense == "upper" for each in program.bounds)
    is_met = not (program.is_bounded() and unmet(program, weights))
    if is_met and (is_papers or program.is_convex()):
        return weights
    from beamdsl._model.refinement import projected, refined

    bound = reported(convex, answer).objective
    allowance = settings.tolerance
    if program.misfit.spread and not (is_in_w or is_mixed):
        allowance = _PAPERS_ALLOWANCE
    if weights.any() and (not is_in_w or program.is_convex()):
        weights = projected(program, weights)
        is_met = not unmet(program, weights)
    if is_met and (
        program.is_convex() or program.objective_at(weights) - bound <= allowance * abs(bound)
    ):
        return weights
    return refined(program, convex, answer.factor, weights, bound)


def _meeting_raw_constraints(
    program: Program, convex: Program, answer: Answer, settings: Settings
) -> Complex:
    from beamdsl._model.refinement import nearer_rank_one

    def phased(factor: Complex, users_weights: Complex | None) -> Complex:
        weights = rank_one(convex, factor)
        if not program.ignores_phase():
            return weights
        if users_weights is not None:
            return weights * np.exp(1j * np.angle(np.vdot(weights, users_weights)))
        weights = weights * phase_convention(program, weights.conj().dot(program.samples))
        # A constraint on W can make the weights real only up to a phase, so choose that one.
        square = weights.dot(weights)
        if weights.size > 1 and abs(square) > (1 - _REAL) * np.vdot(weights, weights).real:
            return (weights / np.sqrt(square / abs(square))).real.astype(complex)
        return weights

    weights = phased(answer.factor, answer.users_weights)
    is_users_problem = any(each.problem is not None for each in program.extensions)
    if is_users_problem or answer.status != "optimal" or not unmet(program, weights):
        return weights
    for step in nearer_rank_one(convex, answer.factor, answer.objective, settings):
        if not unmet(program, nearer := phased(*step)):
            return nearer
    return weights
