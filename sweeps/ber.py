"""The bit error rate of shaped QPSK beside two jammers. Run: beamdsl sweep sweeps/ber.py"""

import numpy as np

import beamdsl as bd

TRAINING_SAMPLES = 40


def scene(snr_db):  # The SNR of one sample at one sensor.
    desired = bd.QPSK(10, samples_per_symbol=2, rolloff=0.35)
    jammers = [bd.Gaussian(-35, power=10), bd.Gaussian(45, power=10)]
    return bd.Scene(bd.ULA(4), desired, jammers, noise_power=10 ** (-snr_db / 10))


def trained(x, signals):
    """Least squares against the start of what was sent."""
    return np.linalg.lstsq(x[:, :TRAINING_SAMPLES].T, signals[0, :TRAINING_SAMPLES])[0].conj()


sweep = bd.Sweep(
    scene,
    methods={
        "blind": bd.blind(),
        f"trained on {TRAINING_SAMPLES} samples": trained,
        "best weights": lambda x, scene: scene.optimal_weights(),
    },
    over={"snr_db": [-2, -1, 0, 1, 2, 3, 4], "samples": 4000},
    trials=100,
    metrics={"ber": bd.BER(), "evm": bd.EVM(units="%")},
)
