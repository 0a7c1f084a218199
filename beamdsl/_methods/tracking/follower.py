"""From one block to the next: find the same source again, in the same phase."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError, NoConstantModulus
from beamdsl._methods.blind.bounded import constrained
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.model import BlindModel, whitened
from beamdsl._methods.blind.sources import Extracted, constant_sources, each_source
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._model.lowering import lower
from beamdsl._model.model import Model, solve_model
from beamdsl._model.solution import Solution, make_solution
from beamdsl._solvers.choice import Settings
from beamdsl._specs.equalities import Orthogonal

_SURELY_THE_SAME = 0.9
_PROBABLY_THE_SAME = 0.6


class _Lock(NamedTuple):
    """The last block in which the source was found."""

    solution: Solution
    samples: Complex
    output: Complex


def _kinship(lock: _Lock, samples: Complex, weights: Complex) -> tuple[float, complex]:
    """How surely the weights give the locked source (0 to 1), and the turn that joins phases."""
    output = weights.conj() @ samples
    expected = lock.solution.weights.conj() @ samples
    # A new, strong rival can fill the old weights' output through a sidelobe. Only for the same
    # source does each block's weights pass the other's source as well as its own.
    forwards = np.vdot(output, expected) / np.vdot(output, output)
    backwards = np.vdot(lock.output, weights.conj() @ lock.samples) / np.vdot(
        lock.output, lock.output
    )
    kinship = min(likeness(expected, output), math.sqrt(abs(forwards * backwards)))
    if kinship <= _SURELY_THE_SAME:
        # The old weights let in an interferer that has jumped. These null it in both blocks.
        both = np.hstack([lock.samples, samples])
        wanted = np.concatenate([lock.output, np.zeros(samples.shape[1])])
        nulling = np.linalg.lstsq(both.T, wanted)[0] @ samples
        if (alike := likeness(nulling, output)) > kinship:
            kinship, expected = alike, nulling
    return kinship, complex(np.exp(1j * np.angle(np.vdot(expected, output))))


class Follower:
    def __init__(self, model: Model, array: SensorArray | None, settings: Settings) -> None:
        self._model, self._array, self._settings = model, array, settings
        self._lock: _Lock | None = None
        self.refusal: InputError | None = None  # Why the last block searched gave no weights.

    def step(self, samples: Complex) -> tuple[Solution | None, str]:
        """The block's solution and status. If the source is not there, the last one is "held"."""
        if self._lock is None:
            return self._acquire(samples) if samples.any() else (None, "searching")
        best, best_kinship = None, _PROBABLY_THE_SAME
        for solution in self._candidates(samples, self._lock) if samples.any() else ():
            kinship, turn = _kinship(self._lock, samples, solution.weights)
            if kinship > best_kinship:
                best, best_kinship = (solution, turn), kinship
            if kinship > _SURELY_THE_SAME:
                break
        if best is None:
            return self._lock.solution, "held"
        solution, turn = best
        if not lower(self._model, samples, self._array).anchored:  # A gain fixes the phase.
            solution = dataclasses.replace(solution, weights=solution.weights * turn)
        return self._locked(solution, samples)

    def _locked(self, solution: Solution, samples: Complex) -> tuple[Solution, str]:
        self._lock = _Lock(solution, samples, solution.weights.conj() @ samples)
        return solution, solution.status

    def _solve(
        self, model: Model, samples: Complex, start: Solution | None
    ) -> tuple[Solution, bool]:
        """A solution, and whether its output has a constant modulus."""
        solution, doubts = solve_model(model, samples, self._array, self._settings, start)
        return solution, not any(isinstance(doubt, NoConstantModulus) for doubt in doubts)

    def _acquire(self, samples: Complex) -> tuple[Solution | None, str]:
        lower(self._model, samples, self._array)  # A fault in the model cannot wait for a signal.
        try:
            solution, is_constant = self._solve(self._model, samples, None)
        except InputError as error:  # The record may begin before the source does.
            self.refusal = error
            return None, "searching"
        return self._locked(solution, samples) if is_constant else (solution, "searching")

    def _candidates(self, samples: Complex, lock: _Lock) -> Iterator[Solution]:
        """The block's solutions that might be the source, found only as they are asked for."""
        model = self._model
        # The model suited an earlier block, so an error means that this one has nothing to give.
        with contextlib.suppress(InputError, InfeasibleError):
            if isinstance(model, BlindModel):
                began = time.perf_counter()
                program = lower(model, samples, self._array)
                for source in self._sources(samples, whitened(program), lock):
                    weights = constrained(program, source.weights, self._settings)
                    yield make_solution(
                        model, program, self._array, source.answer, weights, began, began
                    )
                return
            solution, is_constant = self._solve(model, samples, lock.solution)
            if is_constant:
                yield solution
            # A convex program takes the strongest source, so null the others for it.
            rivals = [
                Orthogonal(samples @ source.output.conj())
                for source in self._sources(samples, whiten(samples, None), lock)
                if _kinship(lock, samples, source.weights)[0] < _PROBABLY_THE_SAME
            ]
            solution, is_constant = self._solve(model.subject_to(*rivals), samples, lock.solution)
            if is_constant:
                yield solution

    def _sources(self, samples: Complex, white: Whitened, lock: _Lock) -> Iterator[Extracted]:
        return constant_sources(each_source(samples, white, self._settings, lock.solution._factor))
