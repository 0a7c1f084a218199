"""The state of one search, and its calls of the compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.covariance import ROUNDING
from beamdsl._program.program import DEEPEST_NULL, NEGLIGIBLE_SHARE, Bounds, Program, squared_norms
from beamdsl._runtime.lapack import blas
from beamdsl._solvers.native.bounded.frame import first_basis, gather, later_basis, lay_out
from beamdsl._solvers.native.bounded.newton import advance
from beamdsl._solvers.native.stage import start_rows

# At a low stiffness, one Newton step can free many bounds at once. So a search begins with this
# share of the objective, or with this many times the largest multiplier that it is given.
_FIRST_STIFFNESS, _RESUMED_STIFFNESS = 0.1, 100.0
_FIRST_SHIFT = 1e-6  # Of the Hessian's diagonal, in a basis where the curvature is about 1.
_FAR_SHORT = 0.5  # A start with more of a lower bound's power than this already has the scale.


class Point(NamedTuple):
    """What the compiled loop found at the factor that it left."""

    objective: float  # Without the misfit's constant.
    miss: float  # The largest relative miss of a limit.
    change: float  # About what new multipliers would add to the merit.
    powers: Real
    slopes: Real
    gram: Complex  # Its transpose has S in the upper triangle.


class Search:
    """V as `rows` in the frame's basis, and the `multipliers` of the imposed bounds' amplitudes."""

    point: Point
    stiffness: float

    def __init__(self, program: Program, factor: Complex | None, multipliers: Real | None) -> None:
        """`multipliers` has one for each limit of the program's bounds, taken end to end."""
        if not program.misfit.spread:  # The samples play no part, so one silent sample will do.
            program = program._replace(samples=np.zeros((len(program.samples), 1), complex))
        imposed = gather(program)
        self.frame = lay_out(program, imposed, first_basis(program, imposed))
        self.multipliers = np.zeros(imposed.runs.size)
        if multipliers is not None:
            self.multipliers = multipliers[imposed.places].clip(imposed.lowest, imposed.highest)
        self.steps, self.tilt, self._shift = 0, 0.0, _FIRST_SHIFT
        self._place(factor)
        if imposed.lowest.any():
            self._meet_dearest_floor()
        self._floor = program.negligible()
        self._follow_scale()
        self._soften(max(program.objective(self.factor), self._floor))

    @property
    def factor(self) -> Complex:
        return self.frame.basis.dot(self.rows.T)

    @property
    def size(self) -> float:
        """What a gap is relative to."""
        return max(self.point.objective + self.frame.program.misfit.constant, self._floor)

    def advance(
        self, accuracy: float, small_gain: float, steps: int, new_round: bool, holds_rank: bool
    ) -> int:
        """Take at least one step, first renewing the multipliers if asked. Gives why it stopped."""
        program, imposed, _, columns, starts = self.frame
        found = advance(
            columns, tuple(program.misfit), program.samples.shape[1], self.tilt,
            starts, imposed.lowest, imposed.highest, self.multipliers, self.stiffness,
            self.rows, int(program.anchored), self._shift,
            self._floor, accuracy, small_gain, new_round, holds_rank, steps,
        )  # fmt: skip
        reason, taken, self.stiffness, self._shift = found[:4]
        self.steps, self.point = self.steps + taken, Point(*found[4:])
        self._follow_scale()
        return reason

    def relax(self, factor: float) -> None:
        """Lower the stiffness, as far as the bounds' terms stay convex."""
        self.stiffness = max(self.stiffness / factor, 2 * self._largest_multiplier())

    def impose(self, bounds: tuple[Bounds, ...]) -> None:
        """Go on with more of the grid."""
        program, earlier = self.frame.program._replace(bounds=bounds), self.frame.imposed
        imposed = gather(program)
        multipliers = np.zeros(imposed.runs.size)
        multipliers[imposed.places.searchsorted(earlier.places)] = self.multipliers
        self.frame, self.multipliers = lay_out(program, imposed, self.frame.basis), multipliers
        self._soften(self.size)

    def rescale(self) -> None:
        """Change to a basis that suits the present point."""
        frame, factor = self.frame, self.factor
        basis = later_basis(frame, self.point.powers, self.point.slopes, self.size)
        self.frame, self._shift = lay_out(frame.program, frame.imposed, basis), _FIRST_SHIFT
        self._place(factor)

    def _place(self, factor: Complex | None) -> None:
        rows = start_rows(self.frame.program, self.frame.basis, factor)
        self.rows = rows if len(rows) else np.zeros((1, rows.shape[1]), complex)

    def _largest_multiplier(self) -> float:
        return float(abs(self.multipliers[blas().idamax(self.multipliers)]))

    def _soften(self, size: float) -> None:
        first = _FIRST_STIFFNESS * size / math.sqrt(self.multipliers.size)
        self.stiffness = max(first, _RESUMED_STIFFNESS * self._largest_multiplier())

    def _follow_scale(self) -> None:
        """If only the bounds fix W's scale, then what is negligible goes by W itself."""
        program = self.frame.program
        if not (program.anchored or program.misfit.target):
            factor, spread = self.factor, program.misfit.spread
            rounding = DEEPEST_NULL * squared_norms(factor).sum()
            floor = NEGLIGIBLE_SHARE * spread * program.powers_at(factor).mean() ** 2
            floor += spread * (rounding * squared_norms(program.samples).mean()) ** 2
            floor += rounding * squared_norms(program.penalty).sum()
            self._floor = max(float(floor), program.negligible())

    def _meet_dearest_floor(self) -> None:
        """Add a column for the lower bound that is dearest to meet, which sets the scale."""
        program, imposed, basis, columns, starts = self.frame
        free = basis.shape[1] - program.anchored
        shortfalls = 1 - self.frame.by_bound(squared_norms(self.rows.conj() @ columns.T))
        reaches = squared_norms(columns[:, :free].T)
        # What the equalities null comes through as rounding error, and cannot be raised.
        rounding = ROUNDING**2 * squared_norms(basis[:, :free]).sum()
        reaches[starts[0] :] *= reaches[starts[0] :] > rounding * squared_norms(imposed.columns)
        totals = self.frame.by_bound(reaches)
        unmet = ((imposed.lowest < 0) & (shortfalls > _FAR_SHORT) & (totals > 0)).nonzero()[0]
        if unmet.size:
            k = unmet[np.argmax(shortfalls[unmet] / totals[unmet])]
            best = starts[k] + reaches[starts[k] : starts[k + 1]].argmax()
            row = columns[best] * math.sqrt(shortfalls[k] / totals[k] / reaches[best])
            row[free:] = 0
            self.rows = np.vstack([self.rows[self.rows.any(axis=1)], row])
