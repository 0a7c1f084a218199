"""The native solver: W = VVᴴ of low rank, found by descent and proven by a dual point."""

from beamdsl._solvers.native.driver import solve_natively

__all__ = ["solve_natively"]
