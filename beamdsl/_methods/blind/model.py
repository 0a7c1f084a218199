"""`blind()`: the model that needs no tuning."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning, InputError, NoConstantModulus
from beamdsl._methods.blind.bounded import constrained
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.envelope import is_constant_modulus, tempered
from beamdsl._methods.blind.extraction import UNIT_MODULUS, best_candidate
from beamdsl._methods.blind.selection import selected
from beamdsl._methods.blind.sources import Extracted, each_source
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._model.export import exported, imported
from beamdsl._model.lowering import lower
from beamdsl._model.model import Model, issued, with_counted_taps
from beamdsl._model.solution import Outcome, Solution, make_solution, start_from
from beamdsl._model.verdicts import status_doubts
from beamdsl._program.program import Program
from beamdsl._samples import as_samples, given_data
from beamdsl._solvers.choice import Settings
from beamdsl._specs.objectives import ConstantModulus

_NEARLY_NULLED = 10 ** (-30 / 20)
_STILL_THE_SOURCE = 0.7


class BlindModel(Model):
    """The modulus misfit alone, in the whitened signal subspace, and then a local refinement.

    A solution's `objective`, `gap`, `status` and `lifted` are those of the convex step. Gain
    constraints stay out of that step: they choose the source, and then scale its weights.
    """

    def to_picos(
        self,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> Any:
        """The convex step as a `picos.Problem`; see `Model.to_picos`."""
        samples = as_samples(given_data(x, covariance, array), array)
        program = lower(with_counted_taps(self, samples, array), samples, array)
        basis = _chosen(program, array, Settings(), None).convex_basis
        convex = Program(program.samples, UNIT_MODULUS, program.penalty, basis)
        return exported(self, program, array, convex)

    def from_picos(self, problem: Any, *, tolerance: float = 1e-6) -> Solution:
        """The `Solution` refined from a solved convex step; see `Model.from_picos`."""
        now = time.perf_counter()
        program, array, convex, answer, settings, is_extended = imported(self, problem, tolerance)
        white = whiten(program.samples, convex.basis)
        found = best_candidate(white, white.inverse @ answer.factor)
        doubts = [] if is_constant_modulus(white, found) else [no_source(found.output(white))]
        if is_extended:
            doubts.append(
                BeamWarning(
                    "The constraints added to the problem bind blind()'s convex step, but not the "
                    "weights refined from it. To bind those, use "
                    "blind().subject_to(PicosConstraint(...))."
                )
            )
        weights = constrained(program, tempered(white, found).weights(white), settings)
        solution = make_solution(self, program, array, answer, weights, now, now)
        return issued(Outcome(solution, (*doubts, *status_doubts(solution, settings.tolerance))))

    def _solve(
        self, x: Any, array: SensorArray | None, settings: Settings, warm_start: Solution | None
    ) -> Outcome:
        began = time.perf_counter()
        program = lower(self, as_samples(x, array), array)
        start = start_from(warm_start, program)
        lowered = time.perf_counter()
        chosen = _chosen(program, array, settings, start.factor if start else None)
        weights = constrained(program, chosen.weights, settings)
        solution = make_solution(self, program, array, chosen.answer, weights, began, lowered)
        if chosen.is_constant_modulus:
            doubts = [*_conflicts(program, array, chosen, weights)]
        else:
            doubts = [no_source(chosen.output)]
        return Outcome(solution, (*doubts, *status_doubts(solution, settings.tolerance)))

    def _head(self) -> str:
        return "blind()"

    def __str__(self) -> str:
        return (
            f"{super().__str__()}\n"
            "            W lies in the estimated signal subspace\n"
            "then        refine W's leading eigenvectors by least-squares CMA, and keep the best"
        )


def whitened(program: Program) -> Whitened:
    white = whiten(program.samples, program.basis)
    if not white.signals:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    return white


def _chosen(
    program: Program, array: SensorArray | None, settings: Settings, start: Complex | None
) -> Extracted:
    outputs = each_source(program.samples, whitened(program), settings, start)
    return selected(program, array, outputs)


def _conflicts(
    program: Program, array: SensorArray | None, source: Extracted, weights: Complex
) -> Iterator[BeamWarning]:
    """Constraints can be met to the letter by weights that nobody wanted."""
    if program.is_bounded():
        kept = likeness(weights.conj() @ program.samples, source.output)
        if kept < _STILL_THE_SOURCE:
            yield NoConstantModulus(
                f"The bounds leave little of the source: the output's correlation with it is "
                f"{kept:.2g}. Ease them, so that it can be heard and the interferers nulled."
            )
    elif array is not None and program.look is not None and not program.taps:
        heard = likeness(weights, program.samples @ source.output.conj())
        if likeness(weights, array.steering(*program.look)) < _NEARLY_NULLED * heard:
            yield BeamWarning(
                f"No constant-modulus source was found near {program.look[0]:g}°. The one that was "
                "taken comes from elsewhere, and has over 30 dB more gain than the look direction. "
                "Use separate(x, array) to see where the sources are."
            )


def no_source(output: Complex) -> BeamWarning:
    envelope = np.abs(output)
    return NoConstantModulus(
        "No constant-modulus signal stands out in these samples. The best output has dispersion "
        f"{envelope.var() / envelope.mean() ** 2:.2g} (0 is constant; noise gives 0.27), which "
        f"QAM, or fitting noise over {output.size:,} samples, can also give. If the signal is "
        "there, it needs more samples or more SNR."
    )


def blind() -> BlindModel:
    """The recommended model: near the optimal SINR at any data scale, with nothing to tune.

    It extracts the constant-modulus source with the cleanest envelope or, given a
    `LookDirection`, the one nearest to it.
    """
    return BlindModel(ConstantModulus())
