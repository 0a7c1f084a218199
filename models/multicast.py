"""Multicast: the least transmit power from 16 antennas that gives each of 30 users a gain of 1.

Sidiropoulos, Davidson and Luo, "Transmit beamforming for physical-layer multicasting", IEEE Trans.
Signal Processing, 2006.
"""

import numpy as np

import beamdsl as bd

w = bd.Weights()
channels = np.random.default_rng(0).normal(size=(16, 30, 2)) @ [1, 1j] / np.sqrt(2)

model = bd.minimize(bd.sum_squares(w)).subject_to(abs(w.H @ channels) ** 2 >= 1)
