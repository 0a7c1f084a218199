"""What must not change the answer: the sensors' mixing and order, conjugation, time and length."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import beamdsl as bd

SHAPED = {"samples_per_symbol": 4, "rolloff": 0.35}
SOURCES = st.sampled_from(
    [bd.QPSK(20), bd.FM(20), bd.QPSK(20, **SHAPED), bd.GMSK(20, bursts=[(500, 1400)])]
)
few = settings(max_examples=12)


def scene_of(source, sensors=5):
    return bd.Scene(bd.ULA(sensors), source, [bd.Gaussian(-40, 100)], noise_power=0.02)


def loss(scene, weights, index=0):
    return scene.sinr_db(scene.optimal_weights(index), index) - scene.sinr_db(weights, index)


def mixing(seed, sensors, condition):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(sensors, sensors, 2)) @ [1, 1j])
    return left * np.geomspace(1, condition, sensors) @ right


@pytest.mark.slow
@few
@given(SOURCES, st.integers(3, 8), st.floats(1, 100), st.integers(0, 999))
def test_coupling_between_the_sensors_costs_little(source, sensors, condition, seed):
    scene, matrix = scene_of(source, sensors), mixing(seed, sensors, condition)
    weights = bd.blind().solve(matrix @ scene.simulate(4000, seed)).weights
    is_shaped = getattr(source, "rolloff", None) is not None
    assert loss(scene, matrix.conj().T @ weights) < (0.3 if is_shaped else 0.1)


@pytest.mark.slow
@few
@given(SOURCES, st.integers(0, 999))
def test_the_sensors_order_and_phases_conjugation_and_reversal_change_nothing(source, seed):
    rng, x = np.random.default_rng(seed), scene_of(source).simulate(2000, seed)
    beam = bd.blind().solve(x)
    turned = np.exp(2j * np.pi * rng.random((5, 1))) * rng.permutation(x)
    for samples, undo in (turned, np.copy), (x.conj(), np.conj), (x[:, ::-1], np.flip):
        other = bd.blind().solve(samples)
        y = undo(other.apply(samples))
        assert abs(np.corrcoef(y, beam.apply(x))[0, 1]) > 0.9999
        assert np.diff(other.active).sum() == pytest.approx(np.diff(beam.active).sum(), abs=1)
        assert other.evidence == pytest.approx(beam.evidence, rel=0.1)


@few
@given(SOURCES, st.floats(-0.5, 0.5), st.integers(1, 50), st.integers(0, 999))
def test_a_carrier_offset_and_a_few_more_samples_change_little(source, offset, more, seed):
    scene = scene_of(source)
    x = scene.simulate(2000 + more, seed)
    before = loss(scene, bd.blind().solve(x[:, :2000]).weights)
    after = loss(
        scene, bd.blind().solve(x * np.exp(2j * np.pi * offset * np.arange(2000 + more))).weights
    )
    assert after == pytest.approx(before, abs=0.2)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from([3000, 20_000, 99_999, 100_000]), st.integers(0, 999))
@example(99_999, 13)
@example(99_999, 16)
def test_the_silence_around_brief_packets_changes_nothing(count, seed):
    """An excerpt is searched from 100,000 samples on."""
    first, second, third = (int(share * count) for share in (0.92, 0.7, 0.144))
    sources = [
        bd.PSK(-47, 1.4, bursts=[(first, first + 190)]),
        bd.PSK(25, 6, bursts=[(second, second + 600)]),
        bd.GMSK(44, 5, bursts=[(third, third + 34)]),
    ]
    scene = bd.Scene(bd.ULA(6), sources[0], [*sources[1:], bd.Gaussian(-10, 300)], 0.28)
    found = bd.separate(scene.simulate(count, seed))
    assert len(found) == 3
    assert max(min(loss(scene, each.weights, k) for each in found) for k in range(3)) < 1.5


@pytest.mark.slow
@few
@given(st.integers(2, 6), st.sampled_from([0, 3, 30]), st.integers(0, 999))
def test_packets_with_the_same_edges_are_told_apart(sensors, lag, seed):
    first = bd.QPSK(-40, **SHAPED, bursts=[(500, 2000)])
    second = bd.GMSK(20, power=4, bursts=[(500 + lag, 2000 + lag)])
    scene = bd.Scene(bd.ULA(sensors), first, [second], noise_power=0.02)
    found = bd.separate(scene.simulate(4000, seed))
    assert len(found) == 2
    assert max(min(loss(scene, each.weights, k) for each in found) for k in range(2)) < 1.5
