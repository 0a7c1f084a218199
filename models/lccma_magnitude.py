"""Eq. 17 as printed, for a line of 16 sensors: it sets the gains' sizes, but not their phases."""

import beamdsl as bd

directions = bd.ULA(16).steering([20, -70])

model = bd.trace_norm().subject_to(bd.Magnitude(directions, [1, 0.1]))
