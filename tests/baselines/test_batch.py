"""LSCMA and ACMA."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamdsl as bd


def fit(x, weights):
    y = weights.conj() @ x
    return np.linalg.lstsq(x.conj().T, (y / np.abs(y)).conj())[0]


def best_sinr_db(scene, beam):
    return max(scene.sinr_db(beam.weights, source) for source in range(len(scene.sources)))


@given(seed=st.integers(0, 10**6), iterations=st.integers(1, 6))
def test_lscma_takes_agees_steps(scene, misalignment, seed, iterations):
    x = scene.simulate(60, seed)
    weights = np.eye(8)[0]
    for _ in range(iterations):
        weights = fit(x, weights)
    assert misalignment(bd.LSCMA(max_iterations=iterations).solve(x).weights, weights) < 1e-9


def test_lscma_stops_at_a_fixed_point(x, misalignment):
    weights = bd.LSCMA().solve(x).weights
    assert misalignment(fit(x, weights), weights) < 1e-5


def test_lscma_warns_when_anything_would_fit(scene, x):
    with pytest.warns(bd.BeamWarning, match="only 12 sample.*even noise"):
        bd.LSCMA().solve(x[:, :12], scene.array)


@given(seed=st.integers(0, 10**6), wanted=st.integers(1, 3), others=st.integers(0, 2))
def test_acma_is_exact_without_noise(seed, wanted, others):
    rng = np.random.default_rng(seed)
    count = wanted + others
    mixing = rng.standard_normal((6, count)) + 1j * rng.standard_normal((6, count))
    signals = np.exp(2j * np.pi * rng.random((count, 60)))
    signals[wanted:] *= rng.rayleigh(size=(others, 60))
    gains = np.abs(bd.ACMA().solve(mixing @ signals).weights.conj() @ mixing)
    assert gains.argmax() < wanted
    assert np.sort(gains) == pytest.approx(np.eye(count)[-1], abs=1e-6)


@pytest.mark.parametrize("method", [bd.ACMA(), bd.ACMA(rank=4, sources=4)], ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_acma_separates_as_many_equal_sources_as_sensors(method, seed):
    scene = bd.Scene(bd.ULA(4), bd.QPSK(-50), [bd.QPSK(at) for at in (-15, 15, 50)], 0.01)
    assert best_sinr_db(scene, method.solve(scene.simulate(200, seed))) > scene.optimal_sinr_db - 1


def test_acma_finds_a_source_under_stronger_interferers():
    scene = bd.Scene(bd.UCA(8, 0.6), bd.FM(100), [bd.Gaussian(at, 1000) for at in (-45, 10)])
    weights = bd.ACMA().solve(scene.simulate(1000, seed=0)).weights
    assert scene.sinr_db(weights) > scene.optimal_sinr_db - 1


def test_acma_says_what_it_lacks(scene, x):
    with pytest.raises(bd.InputError, match="span only 8"):
        bd.ACMA(rank=9).solve(x)
    with pytest.raises(bd.InputError, match="at least 4² = 16 samples, and there are 12"):
        bd.ACMA(rank=4).solve(x[:, :12])
    with pytest.warns(bd.BeamWarning, match="5 samples are enough for only 2"):
        bd.ACMA().solve(x[:, :5], scene.array)
