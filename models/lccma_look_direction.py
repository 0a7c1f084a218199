"""Eq. 17 with eq. 10: unit gain towards 20°."""

import beamdsl as bd

model = bd.trace_norm().subject_to(bd.LookDirection(20))
