"""Refuse, or warn of, answers that are optimal but useless."""

from collections.abc import Iterator

import numpy as np

from beamdsl._errors import BeamWarning, InputError, NoConstantModulus
from beamdsl._model.solution import Solution
from beamdsl._program.program import Answer, Program

# A constant-modulus signal at an SINR of 4 dB has this dispersion.
_NOT_CONSTANT = 0.15
_DOUBTFUL = 0.03


def _rms(program: Program) -> float:
    return float(np.linalg.norm(program.samples) / np.sqrt(program.samples.size))


def _fixes_scale(program: Program) -> bool:
    return program.anchored or any(bounds.sense != "upper" for bounds in program.bounds)


def refuse_without_scale(program: Program) -> None:
    if not (program.misfit.spread or program.penalty.size or program.extensions):
        raise InputError("Every term of the objective has weight 0. Give one a positive weight.")
    if not (program.misfit.level or _fixes_scale(program) or program.extensions):
        raise InputError(
            "Nothing in this model fixes the weights' scale, so its optimum is W = 0. Add "
            "LookDirection(azimuth), or a ConstantModulus() term with a modulus."
        )


def refuse_zero(program: Program, answer: Answer) -> None:
    _, level, target, constant = program.misfit
    no_better = answer.objective >= (level * target**2 + constant) * (1 - 1e-9)
    proven = no_better and answer.status == "optimal" and not program.extensions
    if _fixes_scale(program) or (np.count_nonzero(answer.factor) and not proven):
        return
    raise InputError(
        f"The optimum is W = 0, so there are no weights: at the data's scale (RMS "
        f"{_rms(program):.3g}) the penalty costs more than any output gains, or the constraints "
        "null every signal. Use blind(), which does not depend on scale, or scale the data so "
        "that the wanted signal has power 1."
    )


def status_doubts(solution: Solution, tolerance: float) -> Iterator[BeamWarning]:
    if solution.status == "unproven" and np.isinf(solution.gap):
        yield BeamWarning(
            f"The answer is not proven optimal, and may miss a constraint: {solution.solver} could "
            "not resolve this program. Scale the data nearer to 1, or try another solver."
        )
    elif solution.gap > tolerance:
        limited = solution.status == "iteration_limit"
        fix = "Raise max_iterations or" if limited else "Try another solver, or raise"
        yield BeamWarning(
            f"The answer is not proven optimal: {solution.solver} stopped at a relative gap of "
            f"{solution.gap:.1e}, above the tolerance of {tolerance:g}. {fix} the tolerance."
        )
    if solution.unmet:
        yield BeamWarning(
            "W meets the constraints, but no rank-one weights were found that do: "
            f"{'; '.join(solution.unmet)}. Ask for fewer magnitudes, or fix phases with Linear."
        )


def envelope_doubts(program: Program, solution: Solution) -> Iterator[BeamWarning]:
    if not program.misfit.spread or solution.dispersion < _DOUBTFUL:
        return
    if solution.dispersion < _NOT_CONSTANT:
        # Noise explains a rough envelope, unless W's fit comes from its other eigenvectors.
        powers = program.powers_at(solution._factor)
        if powers.var() / (4 * powers.mean() ** 2) > solution.dispersion / 5:
            return
    constrained = program.basis is not None or program.bounds or program.extensions
    hint = " Check, too, that the constraints let the signal through." if constrained else ""
    yield NoConstantModulus(
        f"The weights do not give a constant-modulus output: its dispersion is "
        f"{solution.dispersion:.2g} (0 is constant; noise gives 0.27), and λ1/λ2 is "
        f"{solution.eigenvalue_ratio:.3g}. The program depends on the data's scale (RMS "
        f"{_rms(program):.3g}), and suits a wanted signal of power 1. Try blind(), which does not."
        + hint
    )
