"""Adler and Wax, Experiment 4 (Fig. 2c): the mean pattern under four interferers."""

import beamdsl as bd

interferers = [bd.Gaussian(azimuth) for azimuth in (-45, -15, 40, 60)]

sweep = bd.Sweep(
    bd.Scene(bd.ULA(16), bd.QPSK(20), interferers, noise_power=0.1),
    methods={"trace norm": bd.trace_norm(), "blind": bd.blind()},
    over={"samples": 200},
    trials=1000,
    seed=4,
    keep="pattern",
)
