"""The compiled recursions against plain, slow statements of the same mathematics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamdsl as bd


def batch_least_squares(x, p, forgetting, correlation):
    """At each sample, solve afresh the weighted least-squares problem that RLS updates."""
    weights = np.eye(len(x), dtype=complex)[0]
    normal, right = correlation * np.eye(len(x)), correlation * weights
    for column in x.T:
        y = np.vdot(weights, column)
        z = column * y.conjugate() * abs(y) ** (p - 2)
        normal, right = forgetting * normal + np.outer(z, z.conj()), forgetting * right + z
        weights = np.linalg.solve(normal, right)
    return weights


def full_unscented_filter(x, p, initial_variance, process_noise, measurement_noise):
    """All 2n + 1 sigma points, from a square root whose first two columns alone move y."""
    sensors, size = len(x), 2 * len(x)
    state, covariance = np.eye(size)[0], initial_variance * np.eye(size)
    shares = np.array([1 - size / 3] + [1 / 6] * (2 * size))
    for column in x.T:
        covariance = covariance + process_noise * np.eye(size)
        to_output = np.concatenate([column, -1j * column])
        turned = to_output * np.exp(-1j * np.angle(to_output @ state))
        root = np.linalg.cholesky(covariance)
        root = root @ np.linalg.qr(root.T @ np.c_[turned.real, turned.imag], "complete")[0]
        offsets = np.sqrt(3) * np.vstack([np.zeros(size), root.T, -root.T])
        measured = np.abs((state + offsets) @ to_output) ** p
        spread = measured - shares @ measured
        variance = shares @ spread**2 + measurement_noise
        gain = (shares * spread) @ offsets / variance
        state = state + gain * (1 - shares @ measured)
        covariance = covariance - variance * np.outer(gain, gain)
    return state[:sensors] + 1j * state[sensors:]


@given(
    seed=st.integers(0, 10**6),
    p=st.sampled_from([1, 1.5, 2]),
    forgetting=st.sampled_from([0.95, 0.985, 1]),
    start=st.sampled_from(["delta", "1/delta"]),
)
def test_rls_solves_its_least_squares_problem(scene, misalignment, seed, p, forgetting, start):
    x = scene.simulate(40, seed)
    method = bd.RLSCMA(p=p, forgetting=forgetting, delta=0.1, start=start, normalize=False)
    expected = batch_least_squares(x, p, forgetting, 10 if start == "delta" else 0.1)
    assert misalignment(method.solve(x).weights, expected) < 1e-7


@given(seed=st.integers(0, 10**6), p=st.sampled_from([1, 1.5, 2]))
def test_the_ukf_is_a_full_unscented_filter(scene, misalignment, seed, p):
    x = scene.simulate(40, seed)
    settings = {"initial_variance": 0.02, "process_noise": 1e-4, "measurement_noise": 0.03}
    found = bd.UKFCMA(p=p, normalize=False, **settings).solve(x).weights
    assert misalignment(found, full_unscented_filter(x, p, **settings)) < 1e-8


@pytest.mark.parametrize("kind", [bd.RLSCMA, bd.UKFCMA])
def test_normalize_is_a_division_by_the_rms(kind, x, misalignment):
    unit = x / np.sqrt(np.mean(np.abs(x) ** 2))
    assert misalignment(kind().solve(x).weights, kind(normalize=False).solve(unit).weights) < 1e-8


@pytest.mark.parametrize("method", [bd.RLSCMA(), bd.UKFCMA()], ids=repr)
def test_a_sample_with_no_output_is_passed_over(method, scene, x):
    gapped = x.copy()
    gapped[0, :50] = 0  # The weights start on this sensor.
    assert scene.sinr_db(method.solve(gapped).weights) > scene.optimal_sinr_db - 2


@pytest.mark.parametrize("method", [bd.RLSCMA(), bd.UKFCMA()], ids=repr)
def test_a_sensor_may_die_early_in_a_long_record(method, scene):
    x = scene.simulate(120_000, seed=1)  # 0.985⁻ⁿ overflows at n = 47,000.
    x[3, 2000:] = 0
    output = method.solve(x).apply(x[:, -1000:])
    assert np.abs(output).var() / np.abs(output).mean() ** 2 < 0.015


@pytest.mark.parametrize("method", [bd.RLSCMA(), bd.UKFCMA()], ids=repr)
def test_the_weights_follow_a_source_that_moves(method, scene):
    steps = [bd.Scene(scene.array, bd.QPSK(at), scene.interferers) for at in range(20, 41)]
    x = np.hstack([step.simulate(500, seed) for seed, step in enumerate(steps)])
    assert steps[-1].sinr_db(method.solve(x).weights) > steps[-1].optimal_sinr_db - 2


def test_the_default_rls_start_is_the_better_one(scene):
    records = [scene.simulate(1500, seed) for seed in range(30)]
    default, other = (
        np.mean([scene.sinr_db(method.solve(x).weights) for x in records])
        for method in (bd.RLSCMA(), bd.RLSCMA(start="1/delta"))
    )
    assert default > other + 1


def test_divergence_is_an_error(x):
    with pytest.raises(bd.SolverError, match=r"diverged.*default settings"):
        bd.RLSCMA(p=4, normalize=False).solve(x * 1e55)


@pytest.mark.parametrize("method", [bd.RLSCMA(), bd.UKFCMA(), bd.LSCMA()], ids=repr)
def test_a_faint_first_sensor_is_not_the_start(method, scene, x):
    faint = x.copy()
    faint[0] = 1e-3 * np.exp(0.3j * np.arange(x.shape[1]))  # A spur of constant modulus.
    output, sent = method.solve(faint).apply(faint), scene.signals(4000, seed=0)[0]
    assert abs(np.vdot(sent, output)) / 4000 > 0.98
