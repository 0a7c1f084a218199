"""MVDR with real weights, for a receiver with attenuators and inverters but no phase shifters.

Vu, "Simultaneous nulling in sum and difference patterns by amplitude control", IEEE Trans. Antennas
and Propagation, 1986.
"""

import beamdsl as bd

w = bd.Weights()

model = bd.minimize(bd.OutputPower()).subject_to(w.response(20) == 1, w.imag == 0)
