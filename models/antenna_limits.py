"""MVDR with a limit on each antenna's weight. On 16 sensors, no limit under 1/16 can be met.

Yu and Lan, "Transmitter optimization for the multi-antenna downlink with per-antenna power
constraints", IEEE Trans. Signal Processing, 2007.
"""

import beamdsl as bd

w = bd.Weights()

model = bd.minimize(bd.OutputPower()).subject_to(w.response(20) == 1, abs(w) <= 0.1)
