"""No warning on a right answer, no source that is not there, and a cure in every warning."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import resample_poly

import beamdsl as bd

ARRAY = bd.UCA(5, 0.4)


@pytest.mark.parametrize("samples_per_symbol", [1.5, 2, 4, 8])
@pytest.mark.parametrize("jammers", [1, 3])
def test_shaped_bpsk_is_a_source(samples_per_symbol, jammers):
    shaped = bd.PSK(0, order=2, samples_per_symbol=8, rolloff=0.35, offset=0.002)
    sent = bd.Scene(bd.ULA(1), shaped).signals(24_000, 0)[0]
    sent = resample_poly(sent, round(2 * samples_per_symbol), 16)[:4000]
    others = [bd.Gaussian(azimuth, 100) for azimuth in (-50, -15, 55)[:jammers]]
    scene = bd.Scene(bd.ULA(4), bd.Waveform(20, signal=sent), others, 0.02)
    beam = bd.blind().solve(scene.simulate(4000, 0))
    assert scene.optimal_sinr_db - scene.sinr_db(beam.weights) < 1.2


def test_an_iq_image_is_no_source():
    x = bd.Scene(ARRAY, bd.FM(40), noise_power=1e-3).simulate(4000, 0)
    images = 0.03 * np.exp(2j * np.pi * np.random.default_rng(0).random((5, 1))) * x.conj()
    assert [round(each.azimuth) for each in bd.separate(x + images, ARRAY)] == [40]


@pytest.mark.parametrize(("counts", "noise"), [(3, 0.3), (3, 0.1), (5, 0.03)])
def test_a_coarse_converters_error_is_no_source(counts, noise):
    source = bd.QPSK(20, counts**2, samples_per_symbol=8, rolloff=0.35)
    x = bd.Scene(bd.ULA(9), source, noise_power=noise).simulate(4096, 0)
    x = np.floor(x.real) + 0.5 + 1j * (np.floor(x.imag) + 0.5)
    assert [round(each.azimuth) for each in bd.separate(x, bd.ULA(9))] == [20]


@pytest.mark.filterwarnings("ignore:.*with_taps")
@pytest.mark.parametrize("kind", [bd.FM, bd.GMSK, bd.QPSK])
def test_echoes_are_no_sources(kind):
    echoes = [bd.Echo(-40, 0.7j, delay=3), bd.Echo(60, 0.5, delay=7)]
    scene = bd.Scene(bd.ULA(4), kind(10, echoes=echoes), noise_power=0.003)
    assert [len(bd.separate(scene.simulate(4000, seed))) for seed in range(3)] == [1, 1, 1]


@pytest.mark.slow
def test_a_real_transmitter_is_one_source_in_every_block(recordings):
    x = loadmat(recordings / "signal76.mat")["X"].T
    assert [len(bd.separate(block)) for block in np.split(x, 10, axis=1)] == [1] * 10


def test_zeros_are_left_out():
    scene = bd.Scene(ARRAY, bd.FM(40), [bd.Gaussian(160)], 0.01)
    x = scene.simulate(3000, 1)
    x[:, 500:1500] = 0
    (source,) = bd.separate(x)
    assert scene.optimal_sinr_db - scene.sinr_db(source.weights) < 0.05
    assert source.active.tolist() == [[0, 500], [1500, 3000]]


@pytest.mark.parametrize(
    ("source", "samples", "cure"),
    [
        (bd.Gaussian(20), 3000, "survey"),
        (bd.Gaussian(20, bursts=[(1000, 1500)]), 3000, r"bursts \(the first is samples 1,00\d to"),
        (bd.QAM(20, order=64), 3000, "MVDR"),
        (bd.QPSK(20, 0.01), 12, "longer record"),
    ],
)
def test_each_warning_names_its_cure(source, samples, cure):
    x = bd.Scene(ARRAY, source, noise_power=0.01).simulate(samples, 0)
    with pytest.warns(bd.BeamWarning, match=cure):
        bd.blind().solve(x)
    with pytest.warns(bd.BeamWarning, match=cure):
        assert bd.separate(x) == ()


@pytest.mark.parametrize("width", [10, 40, 100])
def test_the_fades_of_narrowband_noise_are_no_bursts(width):
    for seed in range(3):
        white = np.random.default_rng(seed).normal(size=(6000, 2)) @ [1, 1j]
        source = bd.Waveform(20, signal=np.convolve(white, np.hanning(width), "same"))
        with pytest.warns(bd.BeamWarning, match="No constant-modulus"):
            bd.blind().solve(bd.Scene(ARRAY, source, noise_power=0.01).simulate(6000, seed))


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("Out of step", lambda x: np.roll(x, 40, axis=1)),
        ("Off tune", lambda x: x * np.exp(2e-3j * np.arange(x.shape[1]))),
        ("I and Q swapped", lambda x: 1j * x.conj()),
    ],
)
@pytest.mark.parametrize("call", [bd.blind().solve, bd.separate], ids=["blind", "separate"])
@pytest.mark.slow
def test_channels_that_do_not_match_are_named(cause, change, call):
    x = bd.Scene(bd.ULA(5), bd.QPSK(20), [bd.Gaussian(-40, 10)], 0.01).simulate(4000, 0)
    x[3:] = change(x[3:])
    with pytest.warns(bd.BeamWarning, match=cause):
        call(x)


@pytest.mark.parametrize("bursts", [[(100, 1100), (2000, 3000)], None], ids=["bursts", "fading"])
def test_a_change_of_level_does_not_make_psk_into_qam(bursts):
    scene = bd.Scene(ARRAY, bd.PSK(20, order=8, bursts=bursts), noise_power=0.01)
    levels = np.where(np.arange(4000) < 1500, 1, 0.5) if bursts else np.linspace(0.6, 1.6, 4000)
    x = scene.simulate(4000, 0) * levels
    assert np.diff(bd.blind().solve(x).active).sum() == (2000 if bursts else 4000)


def test_shaped_bpsk_on_a_wandering_carrier_is_a_source():
    rng, array = np.random.default_rng(11), bd.ULA(4)
    shaped = bd.PSK(0, order=2, samples_per_symbol=4, rolloff=0.35)
    sent = bd.Scene(bd.ULA(1), shaped).signals(4000, 11)[0]
    sent *= np.exp(0.1j * rng.normal(size=4000).cumsum())
    scene = bd.Scene(array, bd.Waveform(20, signal=sent), [bd.Gaussian(-35, 100)], 0.01)
    assert len(bd.separate(scene.simulate(4000, 0))) == 1


def test_the_zeros_of_shaped_bpsk_are_no_pauses():
    source = bd.PSK(20, order=2, samples_per_symbol=2, rolloff=0.5)
    x = bd.Scene(ARRAY, source, noise_power=0.01).simulate(2000, 0)
    beam = bd.blind().solve(x)
    envelope = np.abs(beam.apply(x))
    assert beam.dispersion == pytest.approx(envelope.var() / envelope.mean() ** 2)


@pytest.mark.parametrize(("sensors", "jammer"), [(12, 20), (8, 28), (5, 22)])
def test_a_jammer_near_the_look_direction_is_not_taken_in_silence(sensors, jammer):
    """The wanted signal is too weak to find, but loaded MVDR gives it an SINR near −5 dB."""
    array = bd.ULA(sensors)
    scene = bd.Scene(array, bd.QPSK(5, 0.35 / sensors), [bd.FM(jammer, 100)], noise_power=1)
    with pytest.warns(bd.BeamWarning, match="No constant-modulus source was found near 4°"):
        bd.blind().subject_to(bd.LookDirection(4)).solve(scene.simulate(3000, 0), array)
