"""Shaped pulses, whose symbols show a leak that their envelope hides."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import beamdsl as bd
from beamdsl._statistics import clock_of, stretch_of


def shaped(order, rolloff, period, count, seed):
    """PSK with a symbol every `period` samples, which is a multiple of a half."""
    source = bd.PSK(0, order=order, samples_per_symbol=8, rolloff=rolloff)
    sent = bd.Scene(bd.ULA(1), source).signals(8 * count, seed)[0]
    return resample_poly(sent, round(2 * period), 16, window=("kaiser", 10))[100 : 100 + count]


def loss(scene, weights):
    return scene.optimal_sinr_db - scene.sinr_db(weights)


@settings(max_examples=20)
@given(
    st.sampled_from([2, 4, 8]),
    st.floats(0.2, 0.6),
    st.sampled_from([2, 2.5, 4, 6.5]),
    st.floats(-0.1, 0.1),
    st.integers(0, 999),
)
def test_the_clock_is_the_transmitters_and_the_errors_are_the_noise(
    order, rolloff, period, carrier, seed
):
    noise = 0.03 * np.random.default_rng(seed).normal(size=3000).view(complex)
    sent = shaped(order, rolloff, period, 1500, seed)
    output = sent * np.exp(2j * np.pi * carrier * np.arange(1500)) + noise
    clock = clock_of(output)
    for _ in range(3):
        stretch = stretch_of(output, slice(0, 1500), clock)
        clock = stretch.clock
    assert clock.period == pytest.approx(period, rel=1e-3)
    assert clock.carrier == pytest.approx(carrier, abs=0.01 / period)
    assert clock.rolloff == pytest.approx(rolloff, abs=0.04)
    noise = noise[stretch.inner]
    assert np.vdot(noise, stretch.errors) / np.vdot(noise, noise) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("period", [2, 4.5])
@pytest.mark.parametrize("bursts", [None, [(200, 350)]], ids=["steady", "brief"])
def test_an_interferer_within_the_band_is_nulled_in_a_short_record(period, bursts):
    """The envelope alone leaves a leak near −30 dB, which would cost over 5 dB here."""
    losses = []
    for seed in range(5):
        source = bd.Waveform(20, signal=shaped(4, 0.35, period, 600, seed))
        scene = bd.Scene(bd.ULA(4), source, [bd.FM(-30, deviation=0.02, bursts=bursts)], 1e-3)
        found = bd.separate(scene.simulate(600, seed))
        losses.append(min(loss(scene, each.weights) for each in found))
    assert max(losses) < 0.7


def test_shaped_qam_is_fitted_at_its_symbols_too():
    source = bd.QAM(20, samples_per_symbol=4, rolloff=0.35)
    scene = bd.Scene(bd.ULA(4), source, [bd.Gaussian(-30, 100)], 1e-3)
    beams = [bd.blind(envelope="any").solve(scene.simulate(2000, seed)) for seed in range(5)]
    assert max(loss(scene, each.weights) for each in beams) < 0.3


def test_the_peaks_of_a_noise_burst_are_no_glitches_that_would_break_the_clock():
    source = bd.QPSK(20, samples_per_symbol=4, rolloff=0.35)
    others = [bd.Gaussian(-50, 100, bursts=[(500, 650)]), bd.Tone(-15, frequency=0.02)]
    scene = bd.Scene(bd.ULA(5), source, others, 1e-3)
    for seed in range(3):
        found = bd.separate(scene.simulate(2000, seed))
        assert min(loss(scene, each.weights) for each in found) < 0.5
