"""Sensor selection: the ℓ1 norm drives weights to zero, so that their sensors can be switched off.

Nai, Ser, Yu and Chen, "Beampattern synthesis for linear and planar arrays with antenna selection by
convex optimization", IEEE Trans. Antennas and Propagation, 2010.
"""

import beamdsl as bd

w = bd.Weights()

model = bd.minimize(bd.norm(w, 1)).subject_to(
    w.response(20) == 1, abs(w.response([-45, -15, 16, 40])) <= 0.01
)
