"""SINR when the look direction is wrong. Run: beamdsl sweep sweeps/pointing_error.py

MVDR takes the source for an interferer as soon as it is off the look direction. The worst-case
robust beamformer allows for an error in the steering vector, and blind() needs no direction.
"""

import beamdsl as bd

SOURCE = 3
# The largest error in the steering vector that the robust beamformer allows for. That vector's own
# norm is √10, and a pointing error of 3° moves it by 2.6.
STEERING_ERROR = 2.6

scene = bd.Scene(
    bd.ULA(10),
    desired=bd.QPSK(SOURCE),
    interferers=[bd.Gaussian(30, power=100), bd.Gaussian(50, power=100)],
    noise_power=0.1,
)


def robust(error_deg):
    """Vorobyov, Gershman and Luo's worst-case beamformer."""
    w = bd.Weights()
    worst_case = w.response(SOURCE + error_deg).real >= 1 + STEERING_ERROR * bd.norm(w)
    return bd.minimize(bd.OutputPower()).subject_to(worst_case)


sweep = bd.Sweep(
    scene,
    methods={
        "MVDR": lambda error_deg: bd.MVDR(SOURCE + error_deg),
        "worst-case robust MVDR": robust,
        "LCCMA": lambda error_deg: bd.trace_norm().subject_to(bd.LookDirection(SOURCE + error_deg)),
        "blind": bd.blind(),
    },
    over={"error_deg": [0, 0.5, 1, 2, 3, 4, 5, 6, 7, 8], "samples": 200},
    trials=50,
    long_names={"error_deg": "pointing error"},
)
