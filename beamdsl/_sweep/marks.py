"""Where a model's constraints lie along the azimuth, to be drawn on its pattern."""

import math
from typing import Any

Mark = tuple[float, float, float]


def constraint_marks(solution: Any) -> list[Mark]:
    """(from, to, dB) for each, turning the positive way.

    A look direction is (a, a, 0), and a null is (a, a, -inf).
    """
    marks: list[Mark] = []
    for spec in getattr(getattr(solution, "model", None), "constraints", ()):
        match type(spec).__name__:
            case "LookDirection":
                marks.append((spec.azimuth, spec.azimuth, 0.0 if spec.gain else -math.inf))
            case "Nulls":
                marks += [(azimuth, azimuth, -math.inf) for azimuth in spec.azimuths]
            case "SectorNull":
                marks.append((spec.lo, spec.hi, spec.below_db))
            case "Sidelobes":
                lo, hi = spec.outside
                marks.append((hi, lo, spec.below_db))
    return marks
