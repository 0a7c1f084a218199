"""Adler and Wax, Experiment 5 (Fig. 3a): the SINR against the number of interferers."""

import numpy as np

import beamdsl as bd

DIRECTIONS = (-85, -70, -55, -40, -10, 5, 20, 35, 50, 65, 80)


def scene(interferers: int, rng: np.random.Generator) -> bd.Scene:
    others = [bd.Gaussian(at) for at in rng.choice(DIRECTIONS, interferers, replace=False)]
    return bd.Scene(bd.ULA(16), bd.QPSK(-25), others, noise_power=0.1)


sweep = bd.Sweep(
    scene,
    methods={"trace norm": bd.trace_norm(), "blind": bd.blind()},
    over={"interferers": range(1, 9), "samples": [50, 100, 400]},
    trials=100,
    seed=5,
)
