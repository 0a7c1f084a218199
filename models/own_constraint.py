"""A constraint of your own: a null that is flat, so that it survives a small pointing error."""

from dataclasses import dataclass

import beamdsl as bd


@dataclass(frozen=True)
class FlatNull(bd.Constraint):
    azimuth: float

    def expand(self, x, array):
        slope = array.steering(self.azimuth + 1e-3) - array.steering(self.azimuth - 1e-3)
        return bd.Nulls(self.azimuth) & bd.Orthogonal(slope)

    def __str__(self):
        return f"wᴴa(θ) and its slope are 0 at θ = {self.azimuth}°"


model = bd.trace_norm().subject_to(FlatNull(-45))
