"""Drive a search to a proof of optimality, or to a certificate that no W meets the bounds."""

import math

from beamdsl._checks import Real
from beamdsl._program.bounds_grid import with_peaks
from beamdsl._program.program import Program
from beamdsl._solvers.native.bounded.newton import OUT_OF_STEPS, SETTLED, STRAINED
from beamdsl._solvers.native.bounded.proof import SLACK_SHARE, Proof, contradiction, prove
from beamdsl._solvers.native.bounded.rank import renew
from beamdsl._solvers.native.bounded.search import Search

# A mask's peaks show at this accuracy, 0.04 dB, so its first answer needs no more.
_ROUGH_ACCURACY = 1e-2
# These set only the speed, never what counts as proven.
_STEPS_PER_CALL = 30  # An ordinary program takes about 20. After more, the rank gets attention.
_STEPS_PER_BASIS = 12  # Damping depends on the basis, which goes stale as the multipliers grow.
_FIRST_STRICTNESS = 1e-2  # The gain of a last Newton step, beside the accuracy.
_TIGHTENING, _STRICTEST = 1e-3, 1e-20  # After a proof fails.
_RELAXING = 10.0  # Undoes one round's stiffening.
_WORTHY_SHARE = 0.1  # A new rank that may gain this share of the multipliers' change delays it,
_MOST_DELAYS = 3  # though only so many times in a row.


class Contradiction(Exception):
    """The `multipliers` of the `program`'s imposed bounds certify that no W meets them."""

    def __init__(self, program: Program, multipliers: Real) -> None:
        self.program, self.multipliers = program, multipliers


def run(search: Search, tolerance: float, max_steps: int) -> Proof | None:
    """The proof, or `None` if the steps run out."""
    program, target = search.frame.program, SLACK_SHARE * tolerance
    has_grid = search.multipliers.size < sum(bounds.limits.size for bounds in program.bounds)
    accuracy = max(_ROUGH_ACCURACY, target) if has_grid else target
    strictness, new_round, delays, next_basis = _FIRST_STRICTNESS, False, 0, _STEPS_PER_BASIS
    while True:
        steps = min(_STEPS_PER_CALL, max_steps - search.steps)
        # Columns that are added before a mask takes hold are mostly dropped again.
        holds_rank = accuracy > target
        reason = search.advance(accuracy, strictness * accuracy, steps, new_round, holds_rank)
        point, new_round = search.point, reason != OUT_OF_STEPS
        if not math.isfinite(point.objective + point.change + search.stiffness):
            return None
        if reason == STRAINED and (certificate := contradiction(search)) is not None:
            raise Contradiction(search.frame.program, certificate)
        finer = None
        if reason == SETTLED and has_grid:
            finer = with_peaks(search.frame.program.bounds, search.factor)
        is_final = reason == SETTLED and finer is None and accuracy == target
        if is_final:
            proof = prove(search, tolerance)
            if abs(point.objective - proof.bound) <= tolerance * search.size:
                return proof
        if search.steps >= max_steps:
            return None

        if reason == SETTLED and not is_final:
            accuracy, new_round = target, finer is None
            if finer is not None:
                search.impose(finer)
            continue
        if is_final:
            strictness = max(_TIGHTENING * strictness, _STRICTEST)
            _tilt_free_level(search, target)
        worthy = max(_WORTHY_SHARE * point.change, strictness * accuracy * search.size)
        if renew(search) > worthy and delays < _MOST_DELAYS:
            new_round = False
        delays = 0 if new_round else delays + 1
        # Too stiff a term makes the steps crawl, and magnifies rounding error in the multipliers.
        if is_final or reason == OUT_OF_STEPS:
            search.relax(_RELAXING)
        if search.steps >= next_basis:
            search.rescale()
            next_basis = search.steps + _STEPS_PER_BASIS


def _tilt_free_level(search: Search, share: float) -> None:
    """With a free level, y must sum to 0 and cannot be lifted afterwards. So leave S that room."""
    program = search.frame.program
    power = float(search.point.powers[: program.samples.shape[1]].mean())
    if not program.misfit.level and power > 0:
        search.tilt = share * search.size / power
