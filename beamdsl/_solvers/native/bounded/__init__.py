"""Programs with bounds: an augmented Lagrangian, minimised over V by semismooth Newton steps."""

from beamdsl._solvers.native.bounded.driver import solve_bounded

__all__ = ["solve_bounded"]
