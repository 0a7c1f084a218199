"""Adler and Wax, Experiment 2 (Fig. 1b): how near W is to rank one.

The paper gives no array, directions or record length. These are its Experiment 4's.
"""

import beamdsl as bd


def scene(interferers: int, snr_db: float) -> bd.Scene:
    others = [bd.Gaussian(azimuth) for azimuth in (-45, -15)[:interferers]]
    return bd.Scene(bd.ULA(16), bd.QPSK(20), others, noise_power=10 ** (-snr_db / 10))


sweep = bd.Sweep(
    scene,
    methods={"trace norm": bd.trace_norm()},
    over={"interferers": [0, 1, 2], "snr_db": [10, 20], "samples": [50, 100, 200]},
    trials=500,
    seed=2,
)
