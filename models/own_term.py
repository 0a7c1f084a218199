"""An objective term of your own: the mean power gain over a sector. It runs natively."""

from dataclasses import dataclass

import numpy as np

import beamdsl as bd


@dataclass(frozen=True)
class SectorPower(bd.Objective):
    lo: float
    hi: float

    def expand(self, x, array):
        return bd.ResponsePower(array.steering(np.linspace(self.lo, self.hi, 32))) / 32

    def __str__(self):
        return f"mean of a(θ)ᴴWa(θ) from {self.lo}° to {self.hi}°"


model = bd.minimize(bd.ConstantModulus() + bd.TraceNorm() + 100 * SectorPower(-70, -50))
