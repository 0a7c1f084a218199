"""Eq. 17 with eqs. 11 and 12: nulls at -30° and -60°, as in the paper's Experiment 6."""

import beamdsl as bd

model = bd.trace_norm().subject_to(bd.Nulls(-30, -60))
