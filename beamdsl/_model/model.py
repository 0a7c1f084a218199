"""A model: an objective and constraints, to be solved on any data."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import whole_number
from beamdsl._errors import warn
from beamdsl._model import verdicts
from beamdsl._model.export import exported, imported
from beamdsl._model.lowering import lower
from beamdsl._model.solution import Outcome, Solution, make_solution, start_from
from beamdsl._model.taps import tap_count
from beamdsl._model.weights import rank_one, with_magnitudes
from beamdsl._program.program import Answer, Program
from beamdsl._runtime.threads import one_blas_thread
from beamdsl._samples import NoSamples, as_samples, given_data
from beamdsl._solvers.choice import Settings, checked_settings, solve_program
from beamdsl._specs.base import Constraint, Objective, as_objective, flatten
from beamdsl._specs.objectives import ConstantModulus, TraceNorm
from beamdsl._value import Value

AnyModel = TypeVar("AnyModel", bound="Model")


@dataclass(frozen=True, eq=False, repr=False)
class Model(Value):
    """An `objective` and `constraints`. Make one with `minimize`, `trace_norm` or `blind`."""

    objective: Objective
    constraints: tuple[Constraint, ...] = ()
    taps: int | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        as_objective(self.objective, "minimize")
        self._set(constraints=flatten([self.constraints], "subject_to"))
        if self.taps is not None and not (isinstance(self.taps, str) and self.taps == "auto"):
            self._set(taps=whole_number("taps", self.taps))

    def subject_to(self, *constraints: Constraint) -> Self:
        """A new model with these constraints too."""
        return dataclasses.replace(self, constraints=(*self.constraints, *constraints))

    def with_taps(self, taps: int | None = None) -> Self:
        """A new model with a tapped delay line behind each sensor."""
        return dataclasses.replace(self, taps="auto" if taps is None else taps)

    def using(
        self, solver: str = "auto", *, tolerance: float = 1e-6, max_iterations: int | None = None
    ) -> "ConfiguredModel":
        """This model with its solver chosen, as a method for a sweep."""
        return ConfiguredModel(self, *checked_settings(solver, tolerance, max_iterations))

    def solve(
        self,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
        solver: str = "auto",
        tolerance: float = 1e-6,
        max_iterations: int | None = None,
        warm_start: Solution | None = None,
    ) -> Solution:
        """Find the weights for samples `x` of shape (sensors, samples).

        `array` is needed if a constraint names a direction. `solver` is "auto", "native", "qics",
        "cvxopt" or "mosek". `tolerance` is the relative gap to prove. `warm_start` is an earlier
        solution on similar data, for the native solver to start from.
        """
        settings = checked_settings(solver, tolerance, max_iterations)
        data = given_data(x, covariance, array)
        with one_blas_thread:
            return issued(solve_model(self, data, array, settings, warm_start))

    def to_picos(
        self,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> Any:
        """The convex program as a `picos.Problem`, to inspect, extend and solve.

        `problem.W` is the lifted matrix. Once it is solved, `from_picos` gives the `Solution`.
        """
        data = given_data(x, covariance, array)
        program = lower(with_counted_taps(self, data, array), _checked(data, array), array)
        return exported(self, program, array, program)

    def from_picos(self, problem: Any, *, tolerance: float = 1e-6) -> Solution:
        """The `Solution` in a problem that `to_picos` made and that you have solved."""
        now = time.perf_counter()
        _, array, solved, answer, settings, _ = imported(self, problem, tolerance)
        return issued(_outcome(self, solved, array, answer, settings, now, now))

    def _solve(
        self, x: Any, array: SensorArray | None, settings: Settings, warm_start: Solution | None
    ) -> Outcome:
        """The one step in which models differ. `x` is unchecked, and the taps are counted."""
        began = time.perf_counter()
        program = lower(self, _checked(x, array), array)
        start = start_from(warm_start, program)
        lowered = time.perf_counter()
        answer = solve_program(program, settings, start)
        return _outcome(self, program, array, answer, settings, began, lowered)

    def _head(self) -> str:
        return f"minimize({self.objective!r})"

    def __repr__(self) -> str:
        listed = ", ".join(map(repr, self.constraints))
        taps = {None: "", "auto": ".with_taps()"}.get(self.taps, f".with_taps({self.taps})")
        return self._head() + (f".subject_to({listed})" if listed else "") + taps

    def __str__(self) -> str:
        conditions = [*map(str, self.constraints), "W ⪰ 0, which stands for wwᴴ"]
        if self.taps:
            count = "as many taps as help" if self.taps == "auto" else f"{self.taps} tap(s)"
            conditions.append(f"w has {count} for each sensor")
        return f"minimize    {self.objective}\nsubject to  " + "\n            ".join(conditions)


def _checked(x: Any, array: SensorArray | None) -> Any:
    return x if isinstance(x, NoSamples) else as_samples(x, array)


def _outcome(
    model: Model,
    program: Program,
    array: SensorArray | None,
    answer: Answer,
    settings: Settings,
    began: float,
    lowered: float,
) -> Outcome:
    verdicts.refuse_zero(program, answer)
    weights = with_magnitudes(program, rank_one(program, answer.factor))
    solution = make_solution(model, program, array, answer, weights, began, lowered)
    doubts = verdicts.status_doubts(solution, settings.tolerance)
    return Outcome(solution, (*doubts, *verdicts.envelope_doubts(program, solution)))


def solve_model(
    model: Model,
    x: Any,
    array: SensorArray | None,
    settings: Settings,
    warm_start: Solution | None = None,
) -> Outcome:
    """`Model.solve`, with its warnings as values."""
    return with_counted_taps(model, x, array)._solve(x, array, settings, warm_start)


def with_counted_taps(model: AnyModel, x: Any, array: SensorArray | None) -> AnyModel:
    """The model with the count of taps that it chooses for these samples, if it has a choice."""
    return model.with_taps(tap_count(x)) if model.taps == "auto" else model


def issued(outcome: Outcome) -> Solution:
    for doubt in outcome.doubts:
        warn(doubt)
    return outcome.solution


@dataclass(frozen=True, eq=False, repr=False)
class ConfiguredModel(Value):
    """A model with its solver's settings, from `Model.using`."""

    model: Model
    solver: str
    tolerance: float
    max_iterations: int | None

    def solve(
        self,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> Solution:
        return self.model.solve(
            x,
            array,
            covariance=covariance,
            solver=self.solver,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )

    def __repr__(self) -> str:
        limit = "" if self.max_iterations is None else f", max_iterations={self.max_iterations}"
        return f"{self.model!r}.using({self.solver!r}, tolerance={self.tolerance:g}{limit})"

    def __str__(self) -> str:
        return f"{self.model}\nsolved by   {self.solver}, to a relative gap of {self.tolerance:g}"


def minimize(objective: Objective) -> Model:
    """A model with this objective and, so far, no constraints."""
    return Model(objective)


def trace_norm() -> Model:
    """Eq. 6 of Adler and Wax, exactly. It suits data in which the wanted signal has power 1."""
    return Model(ConstantModulus() + TraceNorm())
