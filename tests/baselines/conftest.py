import numpy as np
import pytest

import beamdsl as bd


@pytest.fixture(scope="session")
def scene():
    return bd.Scene(bd.ULA(8), bd.QPSK(20), [bd.Gaussian(-45), bd.Gaussian(-15)], noise_power=0.1)


@pytest.fixture(scope="session")
def x(scene):
    samples = scene.simulate(4000, seed=0)
    samples.flags.writeable = False
    return samples


@pytest.fixture(scope="session")
def misalignment():
    """How far two weight vectors are from being complex multiples of each other."""

    def measure(first, second):
        first, second = first / np.linalg.norm(first), second / np.linalg.norm(second)
        return np.linalg.norm(first - second * np.vdot(second, first))

    return measure
