"""Eq. 17 with eq. 9, for a line of 16 sensors: unit gain at 20°, and a set complex gain at -70°."""

import beamdsl as bd

directions = bd.ULA(16).steering([20, -70])

model = bd.trace_norm().subject_to(bd.Linear(directions, [1, 0.1j]))
