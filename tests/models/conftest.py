import runpy

import pytest

import beamdsl as bd


@pytest.fixture(scope="session")
def gallery(project):
    """The names that a file of models/ defines."""
    return lambda name: runpy.run_path(str(project / "models" / f"{name}.py"))


@pytest.fixture(scope="session")
def jammed():
    jammers = [bd.Gaussian(azimuth, 10) for azimuth in (-45, -15, 40)]
    return bd.Scene(bd.ULA(16), bd.QPSK(20), jammers, noise_power=0.1)
