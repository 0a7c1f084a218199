"""Refuse, or warn of, answers that are optimal but useless."""

import math
from collections.abc import Iterator

import numpy as np

from beamdsl._errors import BeamWarning, InputError, NoConstantModulus
from beamdsl._model.solution import Solution
from beamdsl._program.program import Answer, Program

# A constant-modulus signal at an SINR of 4 dB has this dispersion.
_NOT_CONSTANT = 0.15
_DOUBTFUL = 0.03  # And at 12 dB, this. Below it, the weights serve whatever W's rank.
_HIDDEN_FIT = 5  # W fits this many times better than the weights only if it is far from rank one.
_USABLE_GAP = 0.1  # The objective is then within half a decibel of the optimum.
_NO_BETTER = 1e-9  # Rounding error, in an objective that is a sum over many samples.


def _rms(program: Program) -> float:
    return float(np.linalg.norm(program.samples) / np.sqrt(program.samples.size))


def refuse_without_scale(program: Program) -> None:
    if not (program.misfit.spread or program.penalty.size or program.terms or program.extensions):
        raise InputError("Every term of the objective has weight 0. Give one a positive weight.")
    pulls = program.misfit.level or not all(term.ignores_phase() for term in program.terms)
    if not (pulls or program.extensions or program.excludes_zero()):
        raise InputError(
            "Nothing in this model fixes the weights' scale, so its optimum is W = 0. Add "
            "LookDirection(azimuth), or a ConstantModulus() term with a modulus."
        )


def refuse_zero(program: Program, objective: float, answer: Answer) -> None:
    """`objective` is the least that has been reached."""
    if program.excludes_zero():
        return
    _, level, target, constant = program.misfit
    at_zero, margin = level * target**2 + constant, _NO_BETTER
    if program.terms:
        zero = np.zeros(len(program.samples), complex)
        at_zero += sum(term.values(zero)[0] for term in program.terms)
        margin = _NO_BETTER if at_zero else 0
    no_better = objective >= at_zero - margin * abs(at_zero)
    proven = no_better and answer.status == "optimal" and not program.extensions
    if not proven and (not no_better or answer.factor.any()):
        return
    if not level:
        raise InputError(
            "The optimum is w = 0: no weights gain more in one term than they cost in the others. "
            "Lower the weight on a penalty, or fix a gain with w.response(azimuth) == 1."
        )
    raise InputError(
        f"The optimum is W = 0, so there are no weights: at the data's scale (RMS "
        f"{_rms(program):.3g}) the penalty costs more than any output gains, or the constraints "
        "null every signal. Use blind(), which does not depend on scale, or scale the data so "
        "that the wanted signal has power 1."
    )


def status_doubts(solution: Solution, tolerance: float) -> Iterator[BeamWarning]:
    misses = "; ".join(solution.unmet)
    if solution.status == "relaxed":
        yield BeamWarning(
            f"W meets the constraints, but no rank-one weights were found that do: {misses}. "
            "There may be none, so ease those constraints."
        )
    elif solution.status != "optimal":
        if np.isinf(solution.gap):
            cause = "could not resolve this program. Scale the data nearer to 1"
        else:
            fix = "Raise max_iterations" if solution.status == "iteration_limit" else ""
            if solution.gap < _USABLE_GAP:
                enough = 10.0 ** math.ceil(math.log10(max(solution.gap, tolerance)))
                fix += f"{', or to' if fix else 'To'} accept that, pass tolerance={enough:g}"
            cause = (
                f"stopped at a relative gap of {solution.gap:.1e}, above the tolerance of "
                f"{tolerance:g}. {fix or 'Rescale the data, or ease a tight bound'}"
            )
        note = f" As it is, {misses}." if misses else ""
        yield BeamWarning(f"The answer is not proven optimal: {solution.solver} {cause}.{note}")


def envelope_doubts(program: Program, solution: Solution) -> Iterator[BeamWarning]:
    if not program.misfit.spread or solution.dispersion < _DOUBTFUL:
        return
    if solution.dispersion < _NOT_CONSTANT:
        if program.terms or program.conditions or program.taps:  # These weights were refined.
            return
        # Noise explains a rough envelope, unless W's fit comes from its other eigenvectors.
        powers = program.powers_at(solution._factor)
        if powers.var() / (4 * powers.mean() ** 2) > solution.dispersion / _HIDDEN_FIT:
            return
    constrained = program.basis is not None or program.is_bounded()
    hint = " Check, too, that the constraints let the signal through." if constrained else ""
    yield NoConstantModulus(
        f"The weights do not give a constant-modulus output: its dispersion is "
        f"{solution.dispersion:.2g} (0 is constant; noise gives 0.27), and λ1/λ2 is "
        f"{solution.eigenvalue_ratio:.3g}. The program depends on the data's scale (RMS "
        f"{_rms(program):.3g}), and suits a wanted signal of power 1. Try blind(), which does not."
        + hint
    )
