"""What differs between the general solvers: their options, their errors and their reports."""

import math
import warnings

import numpy as np
import picos

from beamdsl._errors import SolverError


def run(problem: picos.Problem, solver: str, accuracy: float, iterations: int) -> None:
    # Solvers overflow harmlessly on their way out of a hard problem; the gap tells the story.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            problem.solve(
                solver=solver,
                primals=None,
                duals=False,
                max_iterations=iterations,
                abs_ipm_opt_tol=accuracy,
                rel_ipm_opt_tol=accuracy,
                rel_prim_fsb_tol=accuracy,
                rel_dual_fsb_tol=accuracy,
            )
        except (ArithmeticError, ValueError, picos.SolutionFailure) as error:
            raise SolverError(
                f"{solver} broke down ({type(error).__name__}: {error}). Try another solver, "
                "or ease a constraint that can only just be met."
            ) from error


def report(problem: picos.Problem) -> tuple[float, int]:
    """The distance to the solver's own dual bound, with its infeasibility; and its iterations."""
    solution = problem.last_solution
    info = solution.info or {}
    if result := info.get("qics_info"):
        primal, dual, iterations = result["p_obj"], result["d_obj"], result["num_iter"]
        residuals = [result["p_feas"], result["d_feas"]]
    elif result := info.get("cvxopt_sol"):
        primal, dual = result["primal objective"], result["dual objective"]
        residuals = [result["primal infeasibility"], result["dual infeasibility"]]
        iterations = result["iterations"]
    elif solution.solver == "mosek" and solution.primalStatus == solution.dualStatus == "optimal":
        import mosek

        task = problem.strategy.solver.internal_problem()
        primal, dual = task.getprimalobj(mosek.soltype.itr), task.getdualobj(mosek.soltype.itr)
        residuals, iterations = [0.0], task.getintinf(mosek.iinfitem.intpnt_iter)
    else:
        return math.inf, 0
    if primal is None or dual is None or None in residuals:
        return math.inf, iterations
    return abs(primal - dual) + max(residuals) * max(abs(primal), abs(dual)), iterations
