"""General-purpose solvers, through PICOS."""

from beamdsl._solvers.picos.problem import LiftedProblem
from beamdsl._solvers.picos.solve import read_answer, solve_with_picos

__all__ = ["LiftedProblem", "read_answer", "solve_with_picos"]
