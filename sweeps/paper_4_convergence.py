"""Adler and Wax, Experiment 4 (Figs. 2a and 2b): the trace norm against UKF and RLS.

In each trial a shorter record is the start of a longer one, so the curves of the two recursions
follow one run, as the paper's do.
"""

import beamdsl as bd


def scene(interferers: int) -> bd.Scene:
    others = [bd.Gaussian(azimuth) for azimuth in (-45, -15, 40, 60)[:interferers]]
    return bd.Scene(bd.ULA(16), bd.QPSK(20), others, noise_power=0.1)


sweep = bd.Sweep(
    scene,
    methods={
        "trace norm": bd.trace_norm(),
        "blind": bd.blind(),
        # The paper's settings are in its own units. It does not say how δ starts the recursion.
        "UKF": bd.UKFCMA(normalize=False),
        "RLS from δI": bd.RLSCMA(normalize=False),
        "RLS from I/δ": bd.RLSCMA(normalize=False, start="1/delta"),
    },
    over={
        "interferers": [3, 4],
        "samples": [50, 100, 200, 300, 500, 750, 1000, 1500, 2000, 2700, 3500, 5000],
    },
    trials=100,
    seed=4,
)
