"""The constant-modulus source nearest to 18°, at any data scale, with a null kept at -60°."""

import beamdsl as bd

model = bd.blind().subject_to(bd.LookDirection(18), bd.Nulls(-60))
