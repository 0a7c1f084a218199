"""Semi-blind CMA: four known symbols at the start choose the source, and set the output's phase.

Zarzoso and Comon, "Semi-blind constant modulus equalization with optimal step size", ICASSP, 2005.
"""

import numpy as np

import beamdsl as bd

w = bd.Weights()
pilots = np.array([1 + 1j, -1 - 1j, 1 - 1j, -1 - 1j]) / np.sqrt(2)

model = bd.minimize(bd.ConstantModulus() + 0.25 * bd.sum_squares(w.output[:4] - pilots))
