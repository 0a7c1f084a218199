"""The least output power, with a gain within ±0.5 dB of 1 from 15° to 25°, whatever its phase.

Yu, Ser, Er, Gu and Li, "Robust adaptive beamformers based on worst-case optimization and
constraints on magnitude response", IEEE Trans. Signal Processing, 2009.
"""

import beamdsl as bd

w = bd.Weights()
gain = abs(w.response(bd.Sector(15, 25)))

model = bd.minimize(bd.OutputPower()).subject_to(gain >= 0.944, gain <= 1.059)
