import numpy as np
import pytest

import beamdsl as bd

JAMMERS = [bd.Gaussian(50), bd.Gaussian(0)]
SCENES = {
    "3 + 2": (bd.Scene(bd.ULA(8), bd.QPSK(20), [bd.QPSK(-45), bd.QPSK(-15), *JAMMERS]), 3),
    "spread": (
        bd.Scene(bd.ULA(8), bd.QPSK(20, 100), [bd.QPSK(-45, 10), bd.QPSK(-15), *JAMMERS]),
        3,
    ),
    "2 on 16": (bd.Scene(bd.ULA(16), bd.QPSK(20), [bd.QPSK(50)]), 2),
    "4 on 4": (bd.Scene(bd.ULA(4), bd.QPSK(15), [bd.QPSK(a) for a in (-49, -15, 49)], 0.01), 4),
    "beside QAM": (bd.Scene(bd.ULA(8), bd.FM(20), [bd.Tone(-45), bd.QAM(-15, 10)], 0.01), 2),
}


@pytest.mark.parametrize(("scene", "count"), SCENES.values(), ids=SCENES)
def test_every_source_is_found(scene, count):
    worst = []
    for seed in range(40):
        found = bd.separate(scene.simulate(400, seed))
        if len(found) == count:
            best = [scene.sinr_db(scene.optimal_weights(k), k) for k in range(count)]
            reached = [max(scene.sinr_db(each.weights, k) for each in found) for k in range(count)]
            worst.append(np.subtract(best, reached).max())
    assert len(worst) >= 39
    assert np.median(worst) < 0.3


def test_sources_come_strongest_first_with_power_signature_and_direction(correlation):
    array = bd.URA(3, 4)
    sent = [bd.QPSK(40, 10, elevation=20), bd.FM(-30, 3), bd.PSK(5, 1, elevation=-25)]
    scene = bd.Scene(array, sent[2], [sent[0], sent[1], bd.Gaussian(-60, 1e4)])
    found = bd.separate(scene.simulate(2000, 0), array)
    for source, truth in zip(found, sent, strict=True):
        assert source.power == pytest.approx(truth.power, rel=0.2)
        assert (source.azimuth, source.elevation) == pytest.approx(
            (truth.azimuth, truth.elevation), abs=0.7
        )
        assert correlation(source.signature, array.steering(truth.azimuth, truth.elevation)) > 0.9
        assert f"azimuth {source.azimuth:.1f}°" in str(source)


def test_the_signatures_rebuild_the_samples():
    x = bd.Scene(bd.ULA(6), bd.QPSK(20, 4), [bd.QPSK(-30)], 1e-4).simulate(500, 0)
    rebuilt = sum(s.power**0.5 * np.outer(s.signature, s.apply(x)) for s in bd.separate(x))
    assert np.linalg.norm(rebuilt - x) < 0.02 * np.linalg.norm(x)


def test_a_given_count_and_constraints():
    scene, _ = SCENES["3 + 2"]
    x = scene.simulate(400, 0)
    found = bd.separate(x, scene.array, 2, model=bd.blind().subject_to(bd.Nulls(70)))
    assert [source.pattern(70) < -250 for source in found] == [True, True]
    with pytest.warns(bd.BeamWarning, match="1 of the 4"):
        assert len(bd.separate(x, sources=4)) == 4
    with pytest.raises(bd.InputError, match="at most 8"):
        bd.separate(x, sources=9)
    with pytest.raises(bd.InputError, match="picks one source"):
        bd.separate(x, scene.array, model=bd.blind().subject_to(bd.LookDirection(20)))


def test_no_source():
    with pytest.warns(bd.BeamWarning, match="No constant-modulus"):
        assert bd.separate(bd.Scene(bd.ULA(4), bd.Gaussian(0)).simulate(300, 0)) == ()


def backwards(azimuth):
    return max(0, -np.cos(np.radians(azimuth)))


@pytest.mark.parametrize(
    ("array", "azimuths"),
    [
        (bd.ULA(4), [-50, -12, 17, 52]),
        (bd.Array(np.outer(range(6), [0, 0.4])), [50, 120]),
        (bd.Array(0.5 * np.arange(6), element=backwards), [-150, 160]),
    ],
    ids=["full", "along y", "facing back"],
)
def test_directions(array, azimuths):
    first, *others = map(bd.QPSK, azimuths)
    found = bd.separate(bd.Scene(array, first, others, 1e-3).simulate(300, 0), array)
    assert sorted(source.azimuth for source in found) == pytest.approx(azimuths, abs=0.2)


def test_a_direction_on_a_narrow_ridge():
    jammers = [bd.Gaussian(5.1, 614, elevation=18.8), bd.Gaussian(43.1, 127, elevation=18)]
    scene = bd.Scene(bd.URA(2, 3), bd.QPSK(46, 21, elevation=-26.3), jammers, 0.01)
    (source,) = bd.separate(scene.simulate(4000, 0), scene.array)
    assert (source.azimuth, source.elevation) == pytest.approx((46, -26.3), abs=0.5)


def test_noise_does_not_count_as_a_weak_sources_power():
    (source,) = bd.separate(bd.Scene(bd.ULA(8), bd.QPSK(20), noise_power=2).simulate(5000, 0))
    assert source.power == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("samples_per_symbol", [1, 4, 10, 40])
def test_bpsk_signals_on_one_carrier_are_not_taken_for_qpsk(samples_per_symbol, correlation):
    rng, array = np.random.default_rng(0), bd.ULA(3)
    sent = rng.choice([-1, 1], (2, 4000 // samples_per_symbol)).repeat(samples_per_symbol, axis=1)
    x = array.steering([-20, 30]) @ sent + 0.1 * rng.normal(size=(3, 4000, 2)) @ [1, 1j]
    outputs = [source.apply(x) for source in bd.separate(x)]
    assert len(outputs) == 2
    assert min(max(correlation(y, each) for y in outputs) for each in sent) > 0.99


def test_it_gives_the_doubts_that_solve_gives():
    array = bd.ULA(8)
    x = bd.Scene(array, bd.QPSK(-30), [bd.Gaussian(10)], noise_power=0.01).simulate(500, 0)
    with pytest.warns(bd.BeamWarning, match="little of the source"):
        bd.separate(x, model=bd.blind().subject_to(bd.MaxMagnitude(array.steering(-30), 1e-4)))
