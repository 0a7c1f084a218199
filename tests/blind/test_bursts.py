"""Sources that come and go, judged against each scene's own optimum and its own bursts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamdsl as bd

JAMMER = bd.Gaussian(-35, power=300)
SHAPED = {"samples_per_symbol": 4, "rolloff": 0.35}
KINDS = {
    "QPSK": bd.QPSK,
    "GMSK": bd.GMSK,
    "FM": bd.FM,
    "shaped QPSK": lambda *where, **more: bd.QPSK(*where, **SHAPED, **more),
    "shaped BPSK": lambda *where, **more: bd.PSK(*where, order=2, **SHAPED, **more),
}


def loss(scene, weights, index=0):
    return scene.sinr_db(scene.optimal_weights(index), index) - scene.sinr_db(weights, index)


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def matched(scene, found):
    """The source found for each of the scene's, by its direction."""
    assert len(found) == len(scene.sources)
    return [min(found, key=lambda s: abs(s.azimuth - each.azimuth)) for each in scene.sources]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bursts", [[(1500, 1620)], [(0, 2800)], [(300, 700), (2500, 4000)]])
@pytest.mark.slow
def test_bursts_beside_a_jammer(kind, bursts):
    scene = bd.Scene(bd.UCA(5, 0.4), KINDS[kind](20, bursts=bursts), [JAMMER], 0.03)
    beam = bd.blind().solve(scene.simulate(4000, seed=1))
    assert loss(scene, beam.weights) < 0.1
    assert beam.active == pytest.approx(np.array(bursts), abs=4)


@pytest.mark.slow
@given(st.integers(0, 1200), st.integers(60, 1400), st.integers(2, 8), st.integers(-6, 6))
def test_any_burst_at_any_scale(start, length, sensors, decades):
    bursts = [(start, min(start + length, 2000))]
    scene = bd.Scene(bd.ULA(sensors), bd.QPSK(20, bursts=bursts), [JAMMER], 0.02)
    beam = bd.blind().solve(10.0**decades * scene.simulate(2000, seed=length))
    assert loss(scene, beam.weights) < 0.1
    assert beam.active == pytest.approx(np.array(bursts), abs=2)


def test_a_steady_source_is_active_throughout(small_scene):
    assert bd.blind().solve(small_scene.simulate(500, 0)).active.tolist() == [[0, 500]]


def test_bursts_at_different_levels_are_one_source():
    bursts = [(200, 900), (2000, 2600)]
    scene = bd.Scene(bd.ULA(4), bd.GMSK(20, bursts=bursts), [JAMMER], 0.003)
    sent = scene.signals(3000, seed=0)
    sent[0, 1500:] /= 3
    x = scene.signatures @ sent + 0.003**0.5 * noise(np.random.default_rng(0), 4, 3000)
    (source,) = bd.separate(x)
    assert loss(scene, source.weights) < 0.1
    assert source.active == pytest.approx(np.array(bursts), abs=2)


def test_repeated_packets_of_a_carrier_stay_apart():
    bursts = [(start, start + 40) for start in range(100, 5000, 500)]
    scene = bd.Scene(bd.ULA(4), bd.Tone(20, frequency=0.02, bursts=bursts), [JAMMER], 0.01)
    assert bd.blind().solve(scene.simulate(5000, 0)).active.tolist() == np.array(bursts).tolist()


@pytest.mark.parametrize(
    ("bit", "samples"), [(1, 4000), (2, 4000), (10, 4000), (80, 4000), (1, 100_000), (4, 100_000)]
)
@pytest.mark.slow
def test_an_on_off_keyed_carrier(bit, samples):
    rng, array = np.random.default_rng(bit), bd.ULA(4)
    scene = bd.Scene(array, bd.Tone(20), [JAMMER], 0.01)
    sent = scene.signals(samples, seed=0)
    sent[0] *= rng.integers(2, size=samples // bit).repeat(bit)
    beam = bd.blind().solve(scene.signatures @ sent + 0.1 * noise(rng, 4, samples))
    assert loss(scene, beam.weights) < 0.1
    assert np.diff(beam.active).sum() > 0.85 * samples  # Its pulses make one packet.


def test_a_burst_is_preferred_to_qam_on_a_full_array():
    others = [bd.QAM(-15, 4), bd.Gaussian(-50, 300)]
    scene = bd.Scene(bd.ULA(3), bd.GMSK(30, bursts=[(500, 1500)]), others, 0.05)
    assert loss(scene, bd.blind().solve(scene.simulate(3000, 0)).weights) < 0.1


def test_a_look_direction_chooses_among_bursts():
    first, second = bd.FM(20, bursts=[(0, 800)]), bd.FM(-25, 10, bursts=[(1200, 2000)])
    scene = bd.Scene(bd.ULA(6), first, [second], 0.01)
    x = scene.simulate(2000, 0)
    for index, source in enumerate(scene.sources):
        beam = bd.blind().subject_to(bd.LookDirection(source.azimuth + 3)).solve(x, scene.array)
        assert loss(scene, beam.weights, index) < 0.1
        assert beam.active.tolist() == [list(source.bursts[0])]


@pytest.mark.parametrize("middle", KINDS)
def test_colliding_packets(middle):
    first, last = bd.GMSK(-40, 2, bursts=[(200, 1700)]), bd.FM(35, bursts=[(1900, 3400)])
    scene = bd.Scene(bd.ULA(5), first, [KINDS[middle](0, 3, bursts=[(1000, 2500)]), last], 0.03)
    found = matched(scene, bd.separate(scene.simulate(4000, 0), scene.array))
    for index, (source, sent) in enumerate(zip(found, scene.sources, strict=True)):
        assert loss(scene, source.weights, index) < (1 if "shaped" in middle else 0.2)
        assert source.active == pytest.approx(np.array(sent.bursts), abs=4)


@pytest.mark.parametrize("pause", [0, 100])
@pytest.mark.parametrize("ramp", [1, 12])
@pytest.mark.slow
def test_each_talker_comes_out_alone(pause, ramp, correlation):
    scene = bd.Scene(bd.ULA(4), bd.FM(-30), [bd.GMSK(10), bd.QPSK(50)], 0.003)
    on = np.array(
        [[n // 1000 % 3 == k and n % 1000 >= pause for n in range(6000)] for k in range(3)]
    )
    sent = scene.signals(6000, 0) * [np.convolve(row, np.ones(ramp) / ramp, "same") for row in on]
    x = scene.signatures @ sent + 0.003**0.5 * noise(np.random.default_rng(0), 4, 6000)
    for index, source in enumerate(matched(scene, bd.separate(x, scene.array))):
        assert loss(scene, source.weights, index) < 0.1
        assert correlation(source.apply(x), sent[index]) > 0.995
        assert source.power == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("pause", [0, 60])
@pytest.mark.parametrize(("sensors", "talkers"), [(2, 3), (3, 5), (4, 7)])
@pytest.mark.slow
def test_talkers_in_turn_may_outnumber_the_sensors(sensors, talkers, pause):
    first, *others = [
        bd.GMSK(azimuth, 1 + k % 3, bursts=[(600 * k, 600 * (k + 1) - pause)])
        for k, azimuth in enumerate(np.linspace(-50, 50, talkers))
    ]
    scene = bd.Scene(bd.ULA(sensors), first, others, 0.01)
    found = matched(scene, bd.separate(scene.simulate(600 * talkers, 0), scene.array))
    for source, sent in zip(found, scene.sources, strict=True):
        assert source.azimuth == pytest.approx(sent.azimuth, abs=1)
        assert source.active == pytest.approx(np.array(sent.bursts), abs=4)


@pytest.mark.parametrize("bursts", [None, [(500, 2500)]])
def test_bursts_of_noise_are_nulled_and_not_counted(bursts):
    crash = bd.Gaussian(-20, 100, bursts=[(1000, 1200), (3000, 3300)])
    scene = bd.Scene(bd.ULA(5), bd.QPSK(20, bursts=bursts), [crash], 0.01)
    (source,) = bd.separate(scene.simulate(4000, 0))
    assert loss(scene, source.weights) < 0.1


@pytest.mark.parametrize("bursts", [None, [(500, 2500)]])
@pytest.mark.parametrize("kind", ["scattered", "one sensor", "impulsive", "in a row"])
def test_glitches_cost_nothing(kind, bursts):
    rng = np.random.default_rng(0)
    scene = bd.Scene(bd.ULA(4), bd.FM(20, bursts=bursts), [JAMMER], 0.03)
    x = scene.simulate(4000, 0)
    at = 1000 + np.arange(16) if kind == "in a row" else rng.choice(4000, 5)
    if kind == "impulsive":
        at = rng.choice(4000, 40)
    sensors = 1 if kind == "one sensor" else 4
    x[:sensors, at] += 1000 * noise(rng, sensors, at.size)
    beam = bd.blind().solve(x)
    assert loss(scene, beam.weights) < 0.05
    assert beam.active == pytest.approx(np.array(bursts or [(0, 4000)]), abs=2)


@pytest.mark.slow
def test_a_faint_crackle_does_not_sway_a_shaped_source():
    scene = bd.Scene(bd.ULA(8), KINDS["shaped QPSK"](20), noise_power=0.02)
    crackle = bd.Gaussian(-40, 0.02, bursts=[(9000, 9060)])
    for seed in range(4):
        x = bd.Scene(scene.array, scene.sources[0], [crackle], 0.02).simulate(40_000, seed)
        assert loss(scene, bd.blind().solve(x).weights) < 0.05


@pytest.mark.parametrize(
    ("name", "kind", "packets"),
    [
        ("fsk.complex", "cf32", 1),
        ("homematic.complex32s", "ci16", 2),
        ("enocean.complex", "cf32", 3),
    ],
)
@pytest.mark.slow
def test_real_captures_on_a_simulated_array(recordings, name, kind, packets):
    """Recorded by Johannes Pohl and others, for Universal Radio Hacker."""
    signal = bd.load_recording(recordings / name, format=kind).values[0]
    scene = bd.Scene(bd.ULA(5), bd.Waveform(20, signal=signal), [JAMMER], 0.01)
    beam = bd.blind().solve(scene.simulate(signal.size, 0))
    assert loss(scene, beam.weights) < 0.3
    assert len(beam.active) == packets


@pytest.mark.slow
def test_talkers_that_no_beam_has_heard_are_sought_between_the_turns():
    rng = np.random.default_rng(1)
    first, *others = [
        bd.GMSK(azimuth, 10 ** rng.uniform(-1, 1), bursts=[(400 * k, 400 * k + 350)])
        for k, azimuth in enumerate(rng.permutation(np.linspace(-55, 55, 8)))
    ]
    assert len(bd.separate(bd.Scene(bd.ULA(3), first, others, 0.005).simulate(3200, 1))) == 8
