"""How many samples does a blind beamformer need? Run: beamdsl sweep sweeps/quickstart.py"""

import beamdsl as bd

scene = bd.Scene(
    bd.ULA(16),
    desired=bd.QPSK(20),
    interferers=[bd.Gaussian(azimuth) for azimuth in (-45, -15, 40)],
    noise_power=0.1,
)

sweep = bd.Sweep(
    scene,
    methods={"paper": bd.trace_norm(), "blind": bd.blind()},
    over={"samples": [25, 50, 100, 200, 400]},
    trials=100,
    seed=0,
    keep="pattern",
)
