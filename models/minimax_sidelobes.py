"""The lowest sidelobes outside ±12°. It needs no samples: model.solve(array=bd.ULA(16)).

Lebret and Boyd, "Antenna array pattern synthesis via convex optimization", IEEE Trans. Signal
Processing, 1997.
"""

import numpy as np

import beamdsl as bd

w = bd.Weights()
sidelobes = bd.norm(w.response(bd.Outside(-12, 12)), np.inf)

model = bd.minimize(sidelobes).subject_to(w.response(0) == 1)
