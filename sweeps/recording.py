"""Compare methods on stretches of a real capture, by the dispersion of their outputs.

Run: CAPTURE=my_capture.mat beamdsl sweep sweeps/recording.py
Without that variable, a simulated capture stands in.

The dispersion that every sweep records favours a method that fits the noise of its own stretch. For
a fairer picture: beamdsl plot recording.nc --variable unseen
"""

import os

import numpy as np

import beamdsl as bd

if path := os.environ.get("CAPTURE"):
    x = bd.load_recording(path)
else:
    print("CAPTURE names no file, so this capture is simulated.")
    x = bd.Scene(bd.ULA(5), bd.FM(20), [bd.Gaussian(-40, power=2)]).simulate(80_000, seed=0)

LENGTHS = [length for length in (100, 200, 400, 800, 1600) if 3 * length <= x.shape[1]]
fitted, held_back = x[:, : -max(LENGTHS)], np.asarray(x[:, -max(LENGTHS) :])


def strongest(x):
    return np.linalg.eigh(x @ x.conj().T).eigenvectors[:, -1]


def unseen(weights):
    envelope = abs(weights.conj() @ held_back)
    return envelope.var() / envelope.mean() ** 2


sweep = bd.Sweep(
    bd.Recorded(fitted),
    methods={"blind": bd.blind(), "LSCMA": bd.LSCMA(), "strongest direction": strongest},
    over={"samples": LENGTHS},
    trials=min(50, fitted.shape[1] // max(LENGTHS)),  # No two trials share a sample.
    metrics={"unseen": unseen},
    long_names={"unseen": "dispersion on samples held back"},
)
