"""Worst-case robust MVDR: a gain of at least 1 for every steering vector within 1.5 of a(20°).

Vorobyov, Gershman and Luo, "Robust adaptive beamforming using worst-case performance optimization",
IEEE Trans. Signal Processing, 2003.
"""

import beamdsl as bd

w = bd.Weights()

model = bd.minimize(bd.OutputPower()).subject_to(w.response(20).real >= 1 + 1.5 * bd.norm(w))
