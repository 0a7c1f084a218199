"""The answer to a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._model.beam import Beam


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
    unmet: tuple[str, ...] = ()
    dual: Real | None = None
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
        powers = np.linalg.svd(self._factor, compute_uv=False) ** 2
        second = powers[1] if powers.size > 1 else 0.0
        return float(powers[0] / max(second, np.finfo(float).eps * powers[0]))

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
