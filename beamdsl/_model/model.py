"""A model: an objective and constraints, to be solved on any data."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._model import verdicts
from beamdsl._model.beam import dispersion_of
from beamdsl._model.solution import Solution
from beamdsl._model.weights import normalised, rank_one, unmet_bounds, with_magnitudes
from beamdsl._program.program import Answer, Program
from beamdsl._runtime.threads import one_blas_thread
from beamdsl._samples import as_samples
from beamdsl._solvers.choice import Settings, checked_settings, solve_program
from beamdsl._specs.base import Constraint, Objective, as_objective, flatten
from beamdsl._specs.draft import Draft
from beamdsl._specs.objectives import ConstantModulus, TraceNorm
from beamdsl._value import Value


@dataclass(frozen=True, eq=False, repr=False)
class Model(Value):
    """An `objective` and `constraints`. Make one with `minimize`, `trace_norm` or `blind`."""

    objective: Objective
    constraints: tuple[Constraint, ...] = ()

    def __post_init__(self) -> None:
        as_objective(self.objective, "minimize")
        self._set(constraints=flatten([self.constraints], "subject_to"))

    def subject_to(self, *constraints: Constraint) -> Self:
        """A new model with these constraints too."""
        return dataclasses.replace(self, constraints=(*self.constraints, *constraints))

    def using(
        self, solver: str = "auto", *, tolerance: float = 1e-6, max_iterations: int | None = None
    ) -> "ConfiguredModel":
        """This model with its solver chosen, as a method for a sweep."""
        return ConfiguredModel(self, *checked_settings(solver, tolerance, max_iterations))

    def solve(
        self,
        x: ArrayLike,
        array: SensorArray | None = None,
        *,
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
        with one_blas_thread:
            began = time.perf_counter()
            program = self._lower(as_samples(x, array), array)
            start = None if warm_start is None else _start_factor(warm_start, program)
            lowered = time.perf_counter()
            answer, weights = self._solve(program, array, settings, start)
            solution = self._solution(program, array, answer, weights, began, lowered)
            verdicts.warn_of_status(solution, settings.tolerance)
            self._judge(program, solution)
        return solution

    def to_picos(self, x: ArrayLike, array: SensorArray | None = None) -> Any:
        """The convex program as a `picos.Problem`, to inspect, extend and solve.

        `problem.W` is the lifted matrix. Once it is solved, `from_picos` gives the `Solution`.
        """
        from beamdsl._solvers.picos import LiftedProblem

        program = self._lower(as_samples(x, array), array)
        problem = LiftedProblem(self._convex_program(program, array))
        problem._origin = self, program, array
        return problem

    def from_picos(self, problem: Any, *, tolerance: float = 1e-6) -> Solution:
        """The `Solution` in a problem that `to_picos` made and that you have solved."""
        from beamdsl._solvers.picos import read_answer

        if not hasattr(problem, "_origin") or problem._origin[0] != self:
            raise InputError("from_picos needs the problem that this model's to_picos returned.")
        _, program, array = problem._origin
        settings = checked_settings("auto", tolerance, None)
        now = time.perf_counter()
        answer = read_answer(problem, settings.tolerance)
        extended = problem.extended_program()
        weights = self._weights(program, extended, answer, settings)
        if problem.has_added_constraints():
            program = self._with_added_constraints(program, extended)
        solution = self._solution(program, array, answer, weights, now, now)
        verdicts.warn_of_status(solution, settings.tolerance)
        self._judge(program, solution)
        return solution

    def _lower(self, samples: Complex, array: SensorArray | None) -> Program:
        # A sweep solves one model on one array many times, and most specs ignore the samples.
        last = vars(self).get("_last_lowered")
        if last is not None and last[0] is array and last[1] == len(samples):
            return Program(samples, *last[2])
        draft = Draft(samples, array)
        for weight, term in self.objective._terms():
            if weight:
                draft.spec = term
                term._lower(draft, weight)
        for constraint in self.constraints:
            draft.spec = constraint
            constraint._lower(draft)
        program = draft.finish()
        verdicts.refuse_without_scale(program)
        if not draft.depends_on_samples:
            self._set(_last_lowered=(array, len(samples), program[1:]))
        return program

    def _convex_program(self, program: Program, array: SensorArray | None) -> Program:
        return program

    def _with_added_constraints(self, program: Program, extended: Program) -> Program:
        """The program that weights from an extended PICOS problem answer to."""
        return extended

    def _solve(
        self, program: Program, array: SensorArray | None, settings: Settings, start: Complex | None
    ) -> tuple[Answer, Complex]:
        answer = solve_program(program, settings, start)
        return answer, self._weights(program, program, answer, settings)

    def _weights(
        self, program: Program, convex: Program, answer: Answer, settings: Settings
    ) -> Complex:
        verdicts.refuse_zero(convex, answer)
        return with_magnitudes(convex, rank_one(convex, answer.factor))

    def _judge(self, program: Program, solution: Solution) -> None:
        verdicts.warn_of_envelope(program, solution)

    def _solution(
        self,
        program: Program,
        array: SensorArray | None,
        answer: Answer,
        weights: Complex,
        began: float,
        lowered: float,
    ) -> Solution:
        weights, output = normalised(program, weights)
        unmet = unmet_bounds(program, weights)
        return Solution(
            weights=weights,
            dispersion=dispersion_of(output),
            array=array,
            objective=answer.objective,
            gap=answer.gap,
            status="relaxed" if unmet and answer.status == "optimal" else answer.status,
            solver=answer.solver,
            iterations=answer.iterations,
            unmet=unmet,
            dual=answer.dual,
            model=self,
            compile_seconds=lowered - began,
            solve_seconds=time.perf_counter() - lowered,
            _factor=answer.factor,
        )

    def _head(self) -> str:
        return f"minimize({self.objective!r})"

    def __repr__(self) -> str:
        listed = ", ".join(map(repr, self.constraints))
        return self._head() + (f".subject_to({listed})" if listed else "")

    def __str__(self) -> str:
        conditions = [*map(str, self.constraints), "W ⪰ 0, which stands for wwᴴ"]
        return f"minimize    {self.objective}\nsubject to  " + "\n            ".join(conditions)


def _start_factor(earlier: Solution, program: Program) -> Complex:
    if not isinstance(earlier, Solution):
        raise InputError(f"warm_start must be an earlier Solution, not a {type(earlier).__name__}.")
    if earlier.weights.size != len(program.samples):
        raise InputError(
            f"warm_start is a solution for {earlier.weights.size} sensors, "
            f"but the samples have {len(program.samples)}."
        )
    return earlier._factor


@dataclass(frozen=True, eq=False, repr=False)
class ConfiguredModel(Value):
    """A model with its solver's settings, from `Model.using`."""

    model: Model
    solver: str
    tolerance: float
    max_iterations: int | None

    def solve(self, x: ArrayLike, array: SensorArray | None = None) -> Solution:
        return self.model.solve(
            x,
            array,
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
