"""A constraint of your own: a null that is flat, so that it survives a small pointing error."""

from dataclasses import dataclass

import beamdsl as bd


@dataclass(frozen=True)
class FlatNull(bd.Constraint):
    azimuth: float

    def expand(self, x, array):
        return bd.Nulls(self.azimuth) & (bd.Weights().response(self.azimuth, derivative=1) == 0)

    def __str__(self):
        return f"wᴴa(θ) and its slope are 0 at θ = {self.azimuth}°"


model = bd.trace_norm().subject_to(FlatNull(-45))
