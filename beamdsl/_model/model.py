"""A model: an objective and constraints, to be solved on any data."""

import dataclasses
import itertools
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
from beamdsl._model.relaxation import relaxation_of, reported, usable_start
from beamdsl._model.solution import Outcome, Solution, make_solution, start_from
from beamdsl._model.taps import tap_count
from beamdsl._model.weights import weights_from
from beamdsl._program.program import Answer, Program
from beamdsl._runtime.threads import one_blas_thread
from beamdsl._samples import NoSamples, as_samples, given_data
from beamdsl._solvers.choice import Settings, checked_settings, solve_program
from beamdsl._specs.base import Constraint, Objective, as_objective, flatten
from beamdsl._specs.expressions import Comparison, Expression
from beamdsl._specs.latex import aligned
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
        return exported(self, program, array, relaxation_of(program))

    def from_picos(self, problem: Any, *, tolerance: float = 1e-6) -> Solution:
        """The `Solution` in a problem that `to_picos` made and that you have solved."""
        now = time.perf_counter()
        program, array, convex, answer, settings, additions = imported(self, problem, tolerance)
        if additions and not convex.is_cone_program():
            program = program._replace(extensions=program.extensions + additions)
            convex = convex._replace(extensions=program.extensions)
        return issued(_outcome(self, program, array, convex, answer, settings, now, now))

    def _solve(
        self, x: Any, array: SensorArray | None, settings: Settings, warm_start: Solution | None
    ) -> Outcome:
        """The one step in which models differ. `x` is unchecked, and the taps are counted."""
        began = time.perf_counter()
        program = lower(self, _checked(x, array), array)
        convex = relaxation_of(program)
        start = usable_start(convex, start_from(warm_start, program))
        lowered = time.perf_counter()
        answer = solve_program(convex, settings, start)
        return _outcome(self, program, array, convex, answer, settings, began, lowered)

    def _head(self) -> str:
        return f"minimize({self.objective!r})"

    def __repr__(self) -> str:
        listed = ", ".join(map(repr, self.constraints))
        taps = f".with_taps({'' if self.taps == 'auto' else self.taps})" if self.taps else ""
        return self._head() + (f".subject_to({listed})" if listed else "") + taps

    def _rows(self) -> list[tuple[str, str]]:
        """The lines of its mathematics, each with its heading."""
        specs = [*(term for _, term in self.objective._terms()), *self.constraints]
        are_in_w = [isinstance(spec, Expression | Comparison) for spec in specs]
        conditions = [line for each in self.constraints for line in str(each).splitlines()]
        if not all(are_in_w):
            conditions.append("W = wwᴴ" if any(are_in_w) else "W ⪰ 0, which stands for wwᴴ")
        if self.taps:
            count = "as many taps as help" if self.taps == "auto" else f"{self.taps} tap(s)"
            conditions.append(f"w has {count} for each sensor")
        headings = itertools.chain(["subject to"], itertools.repeat(""))
        return [("minimize", str(self.objective)), *zip(headings, conditions, strict=False)]

    def __str__(self) -> str:
        return "\n".join(f"{heading:<12}{text}" for heading, text in self._rows())

    def _repr_latex_(self) -> str:
        return aligned(self._rows())


def _checked(x: Any, array: SensorArray | None) -> Any:
    return x if isinstance(x, NoSamples) else as_samples(x, array)


def _outcome(
    model: Model,
    program: Program,
    array: SensorArray | None,
    convex: Program,
    answer: Answer,
    settings: Settings,
    began: float,
    lowered: float,
) -> Outcome:
    own = reported(convex, answer)
    verdicts.refuse_zero(program, own.objective, answer)
    weights = weights_from(program, convex, answer, settings)
    solution = make_solution(model, program, array, own, weights, began, lowered)
    if program.terms:  # Weights may do no better than 0, though the relaxation did.
        verdicts.refuse_zero(program, solution.objective_at_weights, answer)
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
        return f"{self.model}\nsolved by   {self._how()}"

    def _how(self) -> str:
        return f"{self.solver}, to a relative gap of {self.tolerance:g}"

    def _repr_latex_(self) -> str:
        return aligned([*self.model._rows(), ("solved by", self._how())])


def minimize(objective: Objective) -> Model:
    """A model with this objective and, so far, no constraints."""
    return Model(objective)


def trace_norm() -> Model:
    """Eq. 6 of Adler and Wax, exactly. It suits data in which the wanted signal has power 1."""
    return Model(ConstantModulus() + TraceNorm())
