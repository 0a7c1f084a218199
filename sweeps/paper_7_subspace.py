"""Adler and Wax, Experiment 7 (Fig. 3c): weights held to the signal subspace (eqs. 11 and 13)."""

import beamdsl as bd


def scene(snr_db: float) -> bd.Scene:
    interferers = [bd.Gaussian(-45), bd.Gaussian(-20)]
    return bd.Scene(bd.ULA(32), bd.QPSK(20), interferers, noise_power=10 ** (-snr_db / 10))


sweep = bd.Sweep(
    scene,
    methods={
        "trace norm": bd.trace_norm(),
        "in subspace": bd.trace_norm().subject_to(bd.SignalSubspace(3)),
        "blind": bd.blind(),
    },
    over={"snr_db": [-5, 0, 5], "samples": [10, 20, 30, 50, 100, 200]},
    trials=100,
    seed=7,
)
