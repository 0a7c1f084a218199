"""MVDR and LCMV."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamdsl as bd


def closed_form(x, columns, values, loading=0.0):
    """R⁻¹C (CᴴR⁻¹C)⁻¹ v."""
    solved = np.linalg.solve(x @ x.conj().T / x.shape[1] + loading * np.eye(len(x)), columns)
    return solved @ np.linalg.solve(columns.conj().T @ solved, values)


@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 8),
    loading=st.sampled_from([0, 1e-3, 1, 100]),
)
def test_lcmv_is_the_closed_form(scene, seed, count, loading):
    rng = np.random.default_rng(seed)
    x = scene.simulate(30, seed)
    drawn = rng.standard_normal((9, count)) + 1j * rng.standard_normal((9, count))
    columns, values = drawn[:8], drawn[8]
    beam = bd.LCMV(bd.Linear(columns, values), loading=loading).solve(x)
    np.testing.assert_allclose(beam.weights, closed_form(x, columns, values, loading), atol=1e-8)


@pytest.mark.parametrize("loading", [0, 2])
def test_mvdr_is_capons_beamformer(loading):
    scene = bd.Scene(bd.URA(3, 3), bd.QPSK(20, elevation=30), [bd.Gaussian(-45)])
    x = scene.simulate(100, seed=0)
    beam = bd.MVDR(20, elevation=30, loading=loading).solve(x, scene.array)
    expected = closed_form(x, scene.array.steering([20], 30), [1], loading)
    np.testing.assert_allclose(beam.weights, expected, atol=1e-10)


def test_constraints_come_alone_in_sets_or_in_lists(scene, x):
    look, nulls = bd.LookDirection(20, gain=2j), bd.Nulls(-30, -60, -30)
    assert bd.LCMV(look & nulls) == bd.LCMV([nulls, look]) == bd.LCMV((look, [nulls]))
    assert bd.LCMV(look) == bd.LCMV([look])
    weights = bd.LCMV(look & nulls).solve(x, scene.array).weights
    responses = weights.conj() @ scene.array.steering([20, -30, -60])
    np.testing.assert_allclose(responses, [2j, 0, 0], atol=1e-12)


def test_lcmv_agrees_with_the_model(scene, x):
    constraints = bd.LookDirection(20) & bd.SignalSubspace(5) & bd.Nulls(60)
    model = bd.minimize(bd.OutputPower() + 0.5 * bd.TraceNorm()).subject_to(constraints)
    found = bd.LCMV(constraints, loading=0.5).solve(x, scene.array)
    np.testing.assert_allclose(found.weights, model.solve(x, scene.array).weights, atol=1e-3)


@pytest.mark.parametrize("samples", [5, 20])
def test_a_white_noise_gain_acts_as_some_loading(scene, x, samples):
    from scipy.optimize import brentq

    short, steering = x[:, :samples], scene.array.steering([20])

    def excess_db(log_loading):
        weights = closed_form(short, steering, [1], np.exp(log_loading))
        return -20 * np.log10(np.linalg.norm(weights)) - 8.5

    expected = closed_form(short, steering, [1], np.exp(brentq(excess_db, -10, 10)))
    beam = bd.LCMV(bd.LookDirection(20) & bd.WhiteNoiseGain(8.5)).solve(short, scene.array)
    np.testing.assert_allclose(beam.weights, expected, atol=2e-3)


@pytest.mark.parametrize("loading", [0, 1])
def test_a_dead_sensor_is_left_out(scene, x, loading):
    faulty = x.copy()
    faulty[2] = 0
    live = np.arange(8) != 2
    beam = bd.LCMV(bd.LookDirection(20) & bd.Nulls(60), loading=loading).solve(faulty, scene.array)
    expected = closed_form(x[live], scene.array.steering([20, 60])[live], [1, 0], loading)
    np.testing.assert_allclose(beam.weights, np.insert(expected, 2, 0), atol=1e-10)


@pytest.mark.parametrize("fault", ["few samples", "duplicated channel", "noise-free mismatch"])
@pytest.mark.parametrize("nulls", [(), (60,)])
def test_a_singular_covariance_does_not_cancel_the_signal(scene, x, fault, nulls):
    faulty = {
        "few samples": x[:, :6],
        "duplicated channel": x[[0, 0, 2, 3, 4, 5, 6, 7]],
        "noise-free mismatch": bd.Scene(scene.array, bd.QPSK(21), noise_power=0).simulate(50, 0),
    }[fault]
    with pytest.warns(bd.BeamWarning, match="would cancel the wanted signal.*loading="):
        beam = bd.LCMV(bd.LookDirection(20) & bd.Nulls(*nulls)).solve(faulty, scene.array)
    assert beam.pattern(20) == pytest.approx(0, abs=1e-9)
    assert np.mean(np.abs(beam.apply(faulty)) ** 2) > 0.3


def test_without_noise_the_weights_are_the_limit_of_small_loading(scene):
    x = dataclasses.replace(scene, noise_power=0).simulate(100, seed=0)
    expected = closed_form(x, scene.array.steering([20]), [1], 1e-7)
    np.testing.assert_allclose(bd.MVDR(20).solve(x, scene.array).weights, expected, atol=1e-6)


def test_faults_in_the_constraints_are_named(scene, x):
    with pytest.raises(bd.InputError, match=r"LCMV\(Nulls\(10\)\) fixes no gain"):
        bd.LCMV(bd.Nulls(10)).solve(x, scene.array)
    with pytest.raises(bd.InputError, match=r"MVDR\(20\) names a direction.*ULA\(8\)"):
        bd.MVDR(20).solve(x)
    with pytest.raises(bd.InfeasibleError, match=r"LookDirection\(20\) and Nulls\(20\)"):
        bd.LCMV(bd.LookDirection(20) & bd.Nulls(20)).solve(x, scene.array)
    with pytest.raises(bd.InfeasibleError, match=r"dead sensor\(s\) 0"):
        bd.LCMV(bd.Linear(np.eye(8)[0], 1)).solve(x * (np.arange(8) > 0)[:, None])


@pytest.mark.parametrize("dead", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        bd.MVDR(20, loading=0.5),
        bd.LCMV(bd.LookDirection(20) & bd.Nulls(60)),
        bd.LCMV(bd.LookDirection(20) & bd.WhiteNoiseGain(8)),
    ],
    ids=repr,
)
def test_a_covariance_gives_the_same_weights_as_its_samples(scene, x, method, dead):
    short = x[:, :30] * (np.arange(8) != 2)[:, None] if dead else x[:, :30]
    beam = method.solve(covariance=short @ short.conj().T / 30, array=scene.array)
    np.testing.assert_allclose(beam.weights, method.solve(short, scene.array).weights, atol=1e-3)
    assert np.isnan(beam.dispersion)


def test_missing_data_is_named(scene):
    with pytest.raises(bd.InputError, match=r"MVDR\(20\) adapts to data"):
        bd.MVDR(20).solve(array=scene.array)
    with pytest.raises(bd.InputError, match=r"names a direction.*ULA\(8\)"):
        bd.MVDR(20).solve(covariance=np.eye(8))
    with pytest.raises(bd.InputError, match="needs the samples themselves"):
        bd.LSCMA().solve(covariance=np.eye(8))


def test_the_constraints_are_marked_for_the_pattern(scene, x):
    assert bd.MVDR(20).solve(x, scene.array).marks == ((20, 20, 0),)
    beam = bd.LCMV(bd.LookDirection(20) & bd.Nulls(60)).solve(x, scene.array)
    assert set(beam.marks) == {(20, 20, 0), (60, 60, -np.inf)}


def test_linear_conditions_in_w_have_the_closed_form(scene, x):
    w, step = bd.Weights(), 1e-4
    beam = bd.LCMV([w.response(20) == 1, w.response(20, derivative=1) == 0]).solve(x, scene.array)
    before, look, after = scene.array.steering([20 - step, 20, 20 + step]).T
    expected = closed_form(x, np.column_stack([look, (after - before) / step]), [1, 0])
    np.testing.assert_allclose(beam.weights, expected, atol=1e-6)


def test_a_cone_condition_in_w_acts_as_some_loading(scene, x):
    from scipy.optimize import minimize_scalar

    w, steering = bd.Weights(), scene.array.steering([20])
    covariance = x @ x.conj().T / x.shape[1]

    def power(log_loading):
        weights = closed_form(x, steering, [1], np.exp(log_loading))
        return (
            np.vdot(weights, covariance @ weights).real / (1 - 0.3 * np.linalg.norm(weights)) ** 2
        )

    method = bd.LCMV(w.response(20).real >= 1 + 0.3 * bd.norm(w))
    weights = method.solve(covariance=covariance, array=scene.array).weights
    assert np.vdot(weights, steering[:, 0]).real >= 1 + 0.3 * np.linalg.norm(weights) - 1e-6
    least = minimize_scalar(power, bounds=(-5, 5)).fun
    assert np.vdot(weights, covariance @ weights).real == pytest.approx(least, rel=1e-4)


def test_a_gain_in_w_is_not_met_by_cancelling_the_signal(scene, x):
    with pytest.warns(bd.BeamWarning, match="would cancel the wanted signal"):
        beam = bd.LCMV(bd.Weights().response(20).real == 1).solve(x[:, :5], scene.array)
    assert np.mean(np.abs(beam.apply(x[:, :5])) ** 2) > 0.3


def test_conditions_in_w_must_fix_a_gain(x):
    with pytest.raises(bd.InputError, match="fixes no gain"):
        bd.LCMV(abs(bd.Weights()) <= 1).solve(x)
