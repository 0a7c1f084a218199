"""Eq. 17 with eqs. 11 and 13: weights within the signal subspace, whose rank is estimated."""

import beamdsl as bd

model = bd.trace_norm().subject_to(bd.SignalSubspace())
