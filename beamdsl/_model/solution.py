"""The answer to a model."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex, Real
from beamdsl._errors import BeamWarning, InputError
from beamdsl._model.beam import Beam, dispersion_of
from beamdsl._model.check import objective_at, unmet
from beamdsl._model.weights import normalised
from beamdsl._program.program import Answer, Program, Start
from beamdsl._runtime.lapack import lapack


def eigenvalue_ratio(factor: Complex) -> float:
    """λ1/λ2 of factor·factorᴴ."""
    powers = lapack().zgesvd(factor, compute_uv=0)[1] ** 2
    second = powers[1] if powers.size > 1 else 0.0
    return float(powers[0] / max(second, np.finfo(float).eps * powers[0]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Beam):
    """Weights, and the solved convex program that they come from.

    `objective` is the program's value at `lifted`, and is at most `gap` (relative) above the least
    possible. `status` is "optimal" only if that gap is within the tolerance. Otherwise it is
    "iteration_limit" or "unproven"; or "relaxed", when W meets the constraints but the weights
    miss those in `unmet`. From the native solver, `dual` is the point y that proves the gap.
    """

    objective: float
    gap: float
    status: str
    solver: str
    iterations: int
    objective_at_weights: float = math.nan
    unmet: tuple[str, ...] = ()
    dual: Real | None = None
    multipliers: tuple[Any, ...] = ()
    active: NDArray[np.int64] | None = None
    convex_samples: int | None = None
    model: Any = None
    compile_seconds: float = 0.0
    solve_seconds: float = 0.0
    _factor: Complex

    @cached_property
    def lifted(self) -> Complex:
        """W, shape (P, P), in sensor coordinates."""
        return self._factor @ self._factor.conj().T

    @cached_property
    def eigenvalue_ratio(self) -> float:
        """λ1/λ2 of W. It stops at 4.5e15, where double precision does."""
        return eigenvalue_ratio(self._factor)

    def _facts(self) -> dict[str, Any]:
        return {
            "status": repr(self.status),
            "solver": repr(self.solver),
            "objective": f"{self.objective:.6g}",
            "gap": f"{self.gap:.1e}",
            **super()._facts(),
        }

    def _lines(self) -> list[tuple[str, str]]:
        return [
            ("status", f"{self.status} ({self.solver}, {self.iterations} iterations)"),
            ("objective", f"{self.objective:.6g}, within a relative gap of {self.gap:.1e}"),
            ("λ1/λ2", f"{self.eigenvalue_ratio:.3g}"),
            ("dispersion", f"{self.dispersion:.3g} (0 is a constant modulus; noise gives 0.27)"),
            *(("unmet", text) for text in self.unmet),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{name:<12}{text}" for name, text in self._lines())


class Outcome(NamedTuple):
    """A solution, and the warnings that `solve` would issue with it."""

    solution: Solution
    doubts: tuple[BeamWarning, ...] = ()


def make_solution(
    model: Any,
    program: Program,
    array: SensorArray | None,
    answer: Answer,
    weights: Complex,
    began: float,
    lowered: float,
    active: NDArray[np.int64] | None = None,
    gate: NDArray[np.bool_] | None = None,
) -> Solution:
    """Give the weights their scale and phase, check them, and describe them.

    `began` and `lowered` are times from `perf_counter`. `active` has the start and stop of each
    burst, among the program's samples. The output is scaled and judged where `gate` is true.
    """
    count, lag = program.samples.shape[1], (program.taps or 1) - 1
    active = np.array([[0, count + lag]]) if active is None else np.where(active, active + lag, 0)
    if gate is not None:
        program = program._replace(samples=program.samples[:, gate])
    weights, output = normalised(program, weights)
    judged = output if program.sample_weights is None else output[program.sample_weights > 0]
    missed = unmet(program, weights) if program.is_bounded() else ()
    return Solution(
        weights=weights.reshape(-1, program.taps) if program.taps else weights,
        dispersion=dispersion_of(judged) if program.has_samples else math.nan,
        array=array,
        marks=program.marks,
        objective=answer.objective,
        objective_at_weights=objective_at(program, weights, output),
        gap=answer.gap,
        status="relaxed" if missed and answer.status == "optimal" else answer.status,
        solver=answer.solver,
        iterations=answer.iterations,
        unmet=missed,
        dual=answer.dual,
        multipliers=answer.multipliers,
        active=active if program.has_samples else None,
        model=model,
        compile_seconds=lowered - began,
        solve_seconds=time.perf_counter() - lowered,
        _factor=answer.factor,
    )


def start_from(earlier: Solution | None, program: Program) -> Start | None:
    """A checked `warm_start`. One with another count of taps is no help, and is left out."""
    if earlier is None:
        return None
    if not isinstance(earlier, Solution):
        raise InputError(f"warm_start must be an earlier Solution, not a {type(earlier).__name__}.")
    sensors = len(program.samples) // (program.taps or 1)
    if len(earlier.weights) != sensors:
        raise InputError(
            f"warm_start is a solution for {len(earlier.weights)} sensors, "
            f"but the samples have {sensors}."
        )
    fits = earlier.weights.size == len(program.samples)
    return Start(earlier._factor, earlier.multipliers) if fits else None
