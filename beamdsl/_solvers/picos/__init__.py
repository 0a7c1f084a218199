"""General-purpose solvers, through PICOS."""

from beamdsl._solvers.picos.raw import raw_misses, raw_terms_at
from beamdsl._solvers.picos.solve import compiled, read_answer, solve_with_picos

__all__ = ["compiled", "raw_misses", "raw_terms_at", "read_answer", "solve_with_picos"]
