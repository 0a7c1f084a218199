"""Adler and Wax, Experiment 6 (Fig. 3b): nulls in two given directions (eqs. 11 and 12)."""

import beamdsl as bd

interferers = [bd.Gaussian(azimuth) for azimuth in (-45, -15, 40)]

sweep = bd.Sweep(
    bd.Scene(bd.ULA(16), bd.QPSK(20), interferers, noise_power=0.1),
    methods={"trace norm": bd.trace_norm().subject_to(bd.Nulls(-30, -60))},
    over={"samples": 200},
    trials=1000,
    seed=6,
    keep="pattern",
)
