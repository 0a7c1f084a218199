"""Nulling with phase shifters alone, on 16 sensors, for a loss of at most 1 dB at 20°.

Smith, "Optimum phase-only adaptive nulling", IEEE Trans. Signal Processing, 1999.
"""

import beamdsl as bd

w = bd.Weights()

model = bd.minimize(bd.OutputPower()).subject_to(abs(w) == 1 / 16, abs(w.response(20)) >= 0.9)
