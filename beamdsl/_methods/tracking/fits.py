"""From a beam that may be the source to a block's weights, diagnostics and output."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._errors import NoConstantModulus
from beamdsl._methods.blind.bounded import within_constraints
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.envelope import own_dispersion
from beamdsl._methods.blind.gate import Gate
from beamdsl._methods.blind.long_records.record import Record
from beamdsl._methods.blind.model import BlindModel, outcome_for
from beamdsl._methods.tracking.block import Block
from beamdsl._methods.tracking.lock import Lock
from beamdsl._model.beam import dispersion_of
from beamdsl._model.check import unmet
from beamdsl._model.model import Model, solve_model
from beamdsl._model.solution import Solution
from beamdsl._program.program import Start
from beamdsl._solvers.choice import Settings

_WORTH_A_NULL = 4.0  # In power. Weights that are fitted to the same noise again gain far less.


class Fit(NamedTuple):
    """A block's weights, and what is known of them."""

    weights: Complex
    status: str
    objective: float
    gap: float
    dispersion: float
    start: Start  # For the next block's programs.
    active: list[list[int]]
    solution: Callable[[], Solution]  # Making one takes a fifth of a short block's time.
    own_output: NDArray[Any] | None = None  # Of the block, if that is at hand.

    def applied(self, x: NDArray[Any], lead: int) -> NDArray[Any]:
        """The output for the samples after the first `lead`."""
        return Record(x, self.weights.size // len(x), lead).output(self.weights)

    def output(self, x: NDArray[Any], lead: int) -> NDArray[Any]:
        """The same, for the block that was fitted."""
        is_whole = self.own_output is not None and self.own_output.size == x.shape[1] - lead
        return self.own_output if is_whole else self.applied(x, lead)  # type: ignore[return-value]


def rejecting(fit: Fit, block: Block, lock: Lock) -> Fit:
    """For a block without the source: the fit, with nulls on whatever now gets through it.

    The source's gain stays as it was. Weights that would miss a constraint are not taken.
    """
    program, held = block.program, fit.weights.ravel()
    weights = lock.nulling_weights(block.stand_in(), program.basis)
    scale = (
        program.gain(weights) if program.anchored else np.conj(lock.gain(weights) / lock.gain(held))
    )
    weights = weights / scale
    is_quieter = (
        block.output_powers(held).max() > _WORTH_A_NULL * block.output_powers(weights).max()
    )
    if not is_quieter or unmet(program, weights):
        return fit
    weights = weights.reshape(fit.weights.shape)
    return fit._replace(
        weights=weights, solution=lambda: dataclasses.replace(fit.solution(), weights=weights)
    )


class Option(NamedTuple):
    """A beam that may be the source. It is finished only if it is taken."""

    samples: Complex
    weights: Complex
    output: Complex
    gate: Gate | None
    is_constant_modulus: bool
    # From the turn that joins this beam's phase to the last block's, if there is one, to the fit
    # and the turn that it has. A gain constraint overrules the turn.
    fit: Callable[[complex | None], tuple[Fit, complex]]

    def gated(self) -> Complex:
        return self.output if self.gate is None else self.output * self.gate

    def lock(self, turn: complex) -> Lock:
        return Lock(self.samples, self.weights * turn, self.gated() * turn.conjugate())


def _fit_of(solution: Solution, output: NDArray[Any] | None = None) -> Fit:
    assert solution.active is not None
    return Fit(
        solution.weights,
        solution.status,
        solution.objective,
        solution.gap,
        solution.dispersion,
        Start(solution._factor, solution.multipliers),
        solution.active.tolist(),
        lambda: solution,
        output,
    )


def _phase(value: Any) -> complex:
    return complex(value / abs(value)) if value else 1 + 0j


def blind_option(block: Block, source: Candidate, settings: Settings, last: Fit | None) -> Option:
    model, array, _, program, record = block
    assert isinstance(model, BlindModel)
    start = None if last is None else last.start

    def solved(turn: complex | None) -> tuple[Solution, complex]:
        now = time.perf_counter()
        solution = outcome_for(model, program, array, source, settings, now, now, record, start)[0]
        output = solution.weights.ravel().conj().dot(program.samples)
        own_turn = _phase(np.vdot(output, source.gated()))
        if turn is None or not program.ignores_phase():
            return solution, own_turn
        solution.weights[...] *= turn / own_turn
        return solution, turn

    def fit(turn: complex | None) -> tuple[Fit, complex]:
        is_plain = record is None and source.gate is None and not program.is_bounded()
        if turn is None or not is_plain:
            solution, turn = solved(turn)
            return _fit_of(solution), turn
        answer, weights = source.answer, source.weights * turn
        if program.anchored:
            weights = within_constraints(program, source.weights, settings)[0]
            turn = _phase(np.vdot(source.weights, weights))
        output = weights.conj().dot(program.samples)
        is_tempered = own_dispersion(source.dispersion, source.noise_share) > 0
        return Fit(
            weights.reshape(-1, program.taps) if program.taps else weights,
            answer.status,
            answer.objective,
            answer.gap,
            dispersion_of(output) if is_tempered else source.dispersion,
            Start(answer.factor),
            [[0, block.x.shape[1]]],
            lambda: solved(turn)[0],
            output,
        ), turn

    return Option(
        program.samples, source.weights, source.output, source.gate, source.is_constant_modulus, fit
    )


def convex_option(model: Model, block: Block, settings: Settings, last: Fit | None) -> Option:
    warm_start = None if last is None else last.solution()
    solution, doubts = solve_model(model, block.x, block.array, settings, warm_start)
    weights = solution.weights.flatten()
    output = weights.conj().dot(block.program.samples)

    def fit(turn: complex | None) -> tuple[Fit, complex]:
        if turn is None or not block.program.ignores_phase():
            return _fit_of(solution, output), 1 + 0j
        solution.weights[...] *= turn
        return _fit_of(solution, output * turn.conjugate()), turn

    is_source = not any(isinstance(doubt, NoConstantModulus) for doubt in doubts)
    return Option(block.program.samples, weights, output, None, is_source, fit)
