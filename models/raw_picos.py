"""The escape hatch: any convex PICOS expression in W, as a term or as a constraint."""

import picos

import beamdsl as bd

largest_weight = bd.PicosTerm(lambda W: picos.max(picos.maindiag(W).real), "max |wₚ|²")
weak_first_sensor = bd.PicosConstraint(lambda W: W[0, 0].real <= 1e-3, "|w₀|² ≤ 0.001")

model = bd.minimize(bd.ConstantModulus() + bd.TraceNorm() + largest_weight).subject_to(
    weak_first_sensor
)
