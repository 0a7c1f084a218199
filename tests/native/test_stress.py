"""Random programs, with each proof checked by code that shares nothing with the solver.

The full run is `pytest tests/native/test_stress.py --stress-programs 6000 -s`.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import beamdsl as bd

TOLERANCE = 1e-6


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_samples(rng):
    sensors = round(log_uniform(rng, 1.6, 64.4))
    count = round(log_uniform(rng, 0.6, 2000))
    array = bd.ULA(sensors)
    echoes = [bd.Echo(rng.uniform(-80, 80), 0.8j)] if rng.random() < 0.2 else []
    desired = bd.QPSK(rng.uniform(-60, 60), echoes=echoes)
    loudest_db = rng.choice([0, 20, 60])
    interferers = [
        rng.choice([bd.Gaussian, bd.Gaussian, bd.QPSK, bd.QAM])(
            rng.uniform(-85, 85), 10 ** (rng.uniform(-10, loudest_db) / 10)
        )
        for _ in range(rng.integers(0, min(sensors, 6) + 1))
    ]
    noise = 0 if rng.random() < 0.15 else 10 ** (-rng.uniform(-15, 50) / 10)
    scale = 1 if rng.random() < 0.3 else log_uniform(rng, 1e-6, 1e6)
    x = scale * bd.Scene(array, desired, interferers, noise).simulate(count, rng)
    return x, array, desired.azimuth


def random_program(seed):
    """A model, and the same program as plain numbers: Cᴴw = v and the weights of the terms."""
    rng = np.random.default_rng([2026, seed])
    x, array, azimuth = random_samples(rng)
    sensors = array.sensors
    constraints, columns, values = [], [np.empty((sensors, 0))], []

    def add(constraint, matrix, wanted):
        constraints.append(constraint)
        columns.append(matrix)
        values.extend(wanted)

    if rng.random() < 0.4:
        look = azimuth + rng.choice([0, 2, 30])
        add(bd.LookDirection(look), array.steering([look]), [1])
    if rng.random() < 0.3:
        nulls = rng.uniform(-85, 85, rng.integers(1, max(2, min(sensors - 1, 4))))
        add(bd.Nulls(*nulls), array.steering(nulls), [0] * len(nulls))
    if rng.random() < 0.1 and sensors > 3:
        matrix = rng.normal(size=(sensors, 2)) + 1j * rng.normal(size=(sensors, 2))
        add(bd.Linear(matrix, [1, 0.5j]), matrix, [1, 0.5j])
    if rng.random() < 0.25:
        vectors, amplitudes, _ = np.linalg.svd(x, full_matrices=x.shape[1] < sensors)
        # Beyond the data's own rank, the eigenvectors are arbitrary and cannot be compared.
        rank = int(rng.integers(1, np.count_nonzero(amplitudes > 1e-4 * amplitudes[0]) + 1))
        add(bd.SignalSubspace(rank), vectors[:, rank:], [0] * (sensors - rank))

    trace = rng.choice([1.0, 1.0, 1.0, log_uniform(rng, 1e-3, 10), 0.0])
    power = 0.1 if rng.random() < 0.1 else 0.0
    modulus = None if any(values) and rng.random() < 0.15 else rng.choice([1.0, 1.0, 1.0, 2.0])
    objective = bd.ConstantModulus(modulus) + trace * bd.TraceNorm() + power * bd.OutputPower()
    return SimpleNamespace(
        model=bd.minimize(objective).subject_to(*constraints),
        x=x,
        array=array,
        C=np.hstack(columns),
        v=np.array(values, complex),
        trace=trace,
        power=power,
        modulus=modulus,
    )


def allowed_space(program):
    """Columns for the homogeneous solutions, and a particular one if v ≠ 0."""
    if not program.v.size:
        return np.eye(len(program.x)), None
    free = scipy.linalg.null_space(program.C.conj().T, rcond=1e-12)
    return free, np.linalg.lstsq(program.C.conj().T, program.v)[0] if program.v.any() else None


def lower_bound(program, y):
    """The dual function at y, or -inf where y is not feasible."""
    x, count = program.x, program.x.shape[1]
    free, particular = allowed_space(program)
    if program.modulus is None:
        y = y - y.mean()
    # S = G·diag(signs)·Gᴴ. An SVD of G keeps its inertia clear of the data's dynamic range.
    weights = np.concatenate([y + program.power / count, np.full(len(x), program.trace)])
    signs = np.sign(weights)
    root = np.hstack([x, np.eye(len(x))]) * np.sqrt(np.abs(weights))
    _, spread, rows = np.linalg.svd(free.conj().T @ root, full_matrices=False)
    rows = rows[spread > 1e-13 * np.linalg.norm(root)]
    levels, turn = np.linalg.eigh((rows * signs) @ rows.conj().T)
    if levels.size and levels[0] < -1e-12:
        return -np.inf
    bound = 0.0
    if particular is not None:
        response = particular.conj() @ root
        response = response - (response @ rows.conj().T) @ rows  # The bound is the same for any w₀.
        cross = turn.conj().T @ (rows @ (signs * response.conj()))
        bound = signs @ np.abs(response) ** 2 - np.sum(
            np.abs(cross) ** 2 / (np.abs(levels) + 1e-16)
        )
    return bound - (program.modulus or 0) ** 2 * y.sum() - count / 4 * y @ y


def least_power(program):
    free, particular = allowed_space(program)
    outputs, fixed = program.x.conj().T @ free, program.x.conj().T @ particular
    return np.mean(np.abs(fixed - outputs @ np.linalg.lstsq(outputs, fixed)[0]) ** 2)


def objective_at(program, lifted):
    """The objective, the gap's floor, and the rounding error of evaluating them from W."""
    z = np.einsum("pn,pn->n", program.x.conj(), lifted @ program.x).real
    level = z.mean() if program.modulus is None else program.modulus**2
    misfit = np.mean((z - level) ** 2)
    value = misfit + program.trace * lifted.trace().real + program.power * z.mean()
    z_error = 4e-16 * lifted.trace().real * (np.abs(program.x) ** 2).sum(axis=0).max()
    rounding = z_error * (2 * np.sqrt(misfit) + z_error + program.power)
    return value, 1e-6 * (least_power(program) if program.modulus is None else level) ** 2, rounding


def check_proof(program, solution):
    value, floor, rounding = objective_at(program, solution.lifted)
    allowed = 1.05 * TOLERANCE * max(value, floor) + rounding
    assert abs(value - solution.objective) <= 0.05 * allowed + rounding
    assert value - lower_bound(program, solution.dual) <= allowed
    size = np.linalg.norm(solution.weights)
    assert np.allclose(
        program.C.conj().T @ solution.weights, program.v, atol=1e-7 * size, rtol=1e-9
    )
    expected = np.outer(program.v, program.v.conj())
    atol = 1e-7 * solution.lifted.trace().real * len(program.x)
    assert np.allclose(program.C.conj().T @ solution.lifted @ program.C, expected, atol=atol)


def outcome(program):
    """What became of the program, once that has been checked; and its solution, if any."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BeamWarning)
            solution = program.model.solve(program.x, program.array, solver="native")
    except bd.InfeasibleError:
        free, particular = allowed_space(program)
        if particular is None:
            assert free.shape[1] == 0
        else:
            residual = np.abs(program.C.conj().T @ particular - program.v).max()
            assert residual > 1e-10 or np.linalg.norm(particular) > 1e4
        return "infeasible", None
    except bd.InputError as error:
        assert "W = 0" in str(error)
        count, at_zero = program.x.shape[1], program.modulus**4
        y = np.full(count, -2 * program.modulus**2 / count * (1 - 1e-3))
        assert lower_bound(program, y) >= at_zero * (1 - 1.1 * TOLERANCE)
        return "W = 0", None
    assert np.isfinite(solution.weights).all()
    assert (solution.status == "optimal") == (solution.gap <= TOLERANCE)
    if solution.status == "optimal":
        check_proof(program, solution)
    return solution.status, solution


def test_random_programs_are_proven(request):
    count = request.config.getoption("--stress-programs")
    outcomes = []
    for seed in range(count):
        try:
            outcomes.append(outcome(random_program(seed))[0])
        except AssertionError as error:
            raise AssertionError(f"program {seed}") from error
    tally = {name: outcomes.count(name) for name in sorted(set(outcomes))}
    print(tally)
    unproven = tally.get("iteration_limit", 0) + tally.get("unproven", 0)
    # The rule is 99.5%. A short slice is too coarse to show that, so it may miss two.
    assert unproven <= max(2, 0.005 * (tally["optimal"] + unproven))


def test_the_proof_survives_rounding_beside_output_power_on_loud_data():
    assert outcome(random_program(5635))[0] == "optimal"


def test_a_sample_agrees_with_picos(request):
    compared = 0
    for seed in range(request.config.getoption("--stress-programs") // 4):
        program = random_program(seed)
        if len(program.x) > 12:
            continue
        status, native = outcome(program)
        if status != "optimal":
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BeamWarning)
            general = program.model.solve(program.x, program.array, solver="qics")
        _, floor, rounding = objective_at(program, native.lifted)
        margin = 1e-5 * max(native.objective, floor) + rounding
        assert native.objective <= general.objective + margin, seed
        if general.status == "optimal":
            assert general.objective <= native.objective + margin, seed
            compared += 1
    print(f"{compared} programs agree with QICS")
    assert compared >= 10


def test_the_checker_rejects_a_false_proof():
    x = bd.Scene(bd.ULA(6), bd.QPSK(10), [bd.Gaussian(-30)]).simulate(80, 0)
    program = SimpleNamespace(
        x=x, C=np.empty((6, 0)), v=np.empty(0), trace=1.0, power=0.0, modulus=1.0
    )
    check_proof(program, bd.trace_norm().solve(x))
    with pytest.raises(AssertionError):
        check_proof(program, bd.trace_norm().solve(x, tolerance=1e-2))
