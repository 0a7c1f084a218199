"""Low sidelobes, a quiet sector, and a floor under the gain against white noise."""

import beamdsl as bd

mask = bd.Sidelobes(outside=(5, 35), below_db=-20) & bd.SectorNull(-70, -55, below_db=-50)

model = bd.trace_norm().subject_to(bd.LookDirection(20), mask, bd.WhiteNoiseGain(at_least_db=6))
