"""Adler and Wax, Experiment 3 (Fig. 1c): which of two constant-modulus signals is captured.

The weaker is at 50° over 500 trials in the paper's text, and at 60° over 1,000 in its caption.
Both directions run here. The array, the noise and the record length are Experiment 4's.
"""

import numpy as np

import beamdsl as bd


def scene(weaker_deg: float, rng: np.random.Generator) -> bd.Scene:
    weaker = bd.QPSK(weaker_deg, power=10 ** (-rng.uniform(0, 5) / 10))
    return bd.Scene(bd.ULA(16), bd.QPSK(20), [weaker], noise_power=0.1)


sweep = bd.Sweep(
    scene,
    methods={"trace norm": bd.trace_norm(), "blind": bd.blind()},
    over={"weaker_deg": [50, 60], "samples": 200},
    trials=1000,
    seed=3,
    keep="pattern",
    metrics={
        "attenuation_db": lambda scene: -10 * np.log10(scene.interferers[0].power),
        "weaker_sinr_db": lambda scene, weights: scene.sinr_db(weights, source=1),
    },
)
