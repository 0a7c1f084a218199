"""`blind()`: the model that needs no tuning."""

import dataclasses
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning
from beamdsl._methods.blind.bounded import within_constraints
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.doubts import doubts_about
from beamdsl._methods.blind.extraction import best_refinement
from beamdsl._methods.blind.long_records import LongRecord, prepared
from beamdsl._methods.blind.search import candidates, search
from beamdsl._methods.blind.selection import selected
from beamdsl._methods.blind.taps import advice
from beamdsl._methods.blind.whitening import whiten
from beamdsl._model.export import exported, imported
from beamdsl._model.lowering import lower
from beamdsl._model.model import Model, issued, with_counted_taps
from beamdsl._model.solution import Outcome, Solution, make_solution, start_from
from beamdsl._model.verdicts import status_doubts
from beamdsl._program.program import Program, Start
from beamdsl._samples import as_samples, given_data
from beamdsl._solvers.choice import Settings
from beamdsl._specs.objectives import ConstantModulus

_SAME_BEAM = 0.9  # The correlation of two outputs from which the refinement ends alike.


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
        program = lower(with_counted_taps(self, samples), samples, array)
        return exported(self, program, array, chosen_source(program, array, Settings()).convex)

    def from_picos(self, problem: Any, *, tolerance: float = 1e-6) -> Solution:
        """The `Solution` refined from a solved convex step; see `Model.from_picos`."""
        now = time.perf_counter()
        program, array, convex, answer, settings, is_extended = imported(self, problem, tolerance)
        source = chosen_source(program, array, Settings())
        white = whiten(convex.samples, convex.basis)
        optimum = best_refinement(white, white.inverse @ answer.factor)
        expected = source.weights.conj() @ convex.samples
        if is_extended and likeness(optimum.output(white), expected) < _SAME_BEAM:
            other = always_on(convex.samples, white, optimum, answer, white)
            output = other.weights.conj() @ program.samples
            source = other._replace(output=output, active=source.active, gate=source.gate)
        source = source._replace(answer=answer)
        solution, doubts = outcome_for(self, program, array, source, settings, now, now)
        if is_extended:
            doubts += (
                BeamWarning(
                    "The constraints added to the problem bind blind()'s convex step, but not the "
                    "weights refined from it. To bind those, use "
                    "blind().subject_to(PicosConstraint(...))."
                ),
            )
        return issued(Outcome(solution, doubts))

    def _solve(
        self, x: Any, array: SensorArray | None, settings: Settings, warm_start: Solution | None
    ) -> Outcome:
        began = time.perf_counter()
        program, record = prepared(self, x, array)
        start = start_from(warm_start, program)
        lowered = time.perf_counter()
        source = chosen_source(program, array, settings, start.factor if start else None)
        outcome = outcome_for(self, program, array, source, settings, began, lowered, record, start)
        if record is not None and not program.taps:
            program, source = record.stretch(source, outcome.solution.active)
        if hint := advice(program, source, candidates):
            # With no source, it comes in place of the first doubt, which says only that.
            others = outcome.doubts if source.is_constant_modulus else outcome.doubts[1:]
            return outcome._replace(doubts=(hint, *others))
        return outcome

    def _head(self) -> str:
        return "blind()"

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *super()._rows(),
            ("", "W lies in the estimated signal subspace"),
            ("", "n runs over the samples in which the source is on"),
            ("then", "refine the leading eigenvectors of W by CMA, and keep the best"),
        ]


def chosen_source(
    program: Program, array: SensorArray | None, settings: Settings, start: Complex | None = None
) -> Candidate:
    """The source that the constraints point to; with none to be found, the best candidate."""
    return selected(program, array, search(program, settings, start))


def outcome_for(
    model: BlindModel,
    program: Program,
    array: SensorArray | None,
    source: Candidate,
    settings: Settings,
    began: float,
    lowered: float,
    record: LongRecord | None = None,
    start: Start | None = None,
) -> Outcome:
    """A source's solution, within the constraints. The times are from `perf_counter`."""
    if record is not None:
        source, whole_gate = record.carried_over(source)
    weights, multipliers = within_constraints(program, source.weights, settings, start)
    answer = source.answer._replace(multipliers=multipliers) if multipliers else source.answer
    solution = make_solution(
        model, program, array, answer, weights, began, lowered, source.active, source.gate
    )
    if (seen := source.convex.samples.shape[1]) < program.samples.shape[1]:
        solution = dataclasses.replace(solution, convex_samples=seen)
    if program.anchored or program.is_bounded():  # These set a scale, at which no misfit is meant.
        powers = np.abs(source._replace(output=weights.conj() @ program.samples).while_on()) ** 2
        misfit = powers.size * (powers @ powers) / max(powers.sum() ** 2, 1e-300) - 1
        solution = dataclasses.replace(solution, objective_at_weights=float(misfit))
    if record is not None:
        solution = record.completed(solution, source, whole_gate)
    doubts = doubts_about(program, array, source, weights)
    return Outcome(solution, (*doubts, *status_doubts(solution, settings.tolerance)))


def blind() -> BlindModel:
    """The recommended model: near the optimal SINR at any data scale, with nothing to tune.

    It extracts the constant-modulus source with the cleanest envelope or, given a `LookDirection`,
    the one nearest to it. The source may be always on or come in bursts, and the solution's
    ``active`` says when it is on. Glitches and stretches of zeros are left out of the fit. Solving
    warns if no constant-modulus signal stands out, or if taps would gain 6 dB or more.

    Returns
    -------
    Model
        A model without constraints. Add them with ``subject_to``, and taps with ``with_taps``.

    See Also
    --------
    separate : Every source at once.
    track : One source through a long record.

    Examples
    --------
    A packet, beside a jammer that is 20 dB stronger:

    >>> packet = bd.GMSK(20, bursts=[(300, 500)])
    >>> scene = bd.Scene(bd.ULA(4), packet, [bd.Gaussian(-30, power=100)], noise_power=0.01)
    >>> beam = bd.blind().solve(scene.simulate(2000, seed=0))
    >>> beam.active.tolist()
    [[300, 500]]
    >>> scene.optimal_sinr_db - scene.sinr_db(beam.weights) < 0.1
    True
    """
    return BlindModel(ConstantModulus())
