"""Compare methods on stretches of a real capture, by the dispersion of their outputs.

Run: CAPTURE=my_capture.mat beamdsl sweep sweeps/recording.py
Without that variable, a simulated capture stands in.
"""

import os

import numpy as np

import beamdsl as bd

LENGTHS = [100, 200, 400, 800, 1600]

if path := os.environ.get("CAPTURE"):
    x = bd.load_recording(path)
else:
    print("CAPTURE names no file, so this capture is simulated.")
    x = bd.Scene(bd.ULA(5), bd.FM(20), [bd.Gaussian(-40, power=2)]).simulate(80_000, seed=0)


def strongest(x):
    return np.linalg.eigh(x @ x.conj().T).eigenvectors[:, -1]


sweep = bd.Sweep(
    bd.Recorded(x),
    methods={"blind": bd.blind(), "LSCMA": bd.LSCMA(), "strongest direction": strongest},
    over={"samples": LENGTHS},
    trials=min(50, x.shape[1] // max(LENGTHS)),  # No two trials share a sample.
)
