"""Random programs, with each proof checked by code that shares nothing with the solver.

The full run is `pytest tests/native/stress --stress-programs 6000 -s`.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import beamdsl as bd

from .checker import (
    TOLERANCE,
    allowed_space,
    check_certificate,
    check_proof,
    lower_bound,
    objective_at,
)
from .programs import random_program


def outcome(program):
    """What became of the program, once that has been checked; and its solution, if any."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BeamWarning)
            solution = program.model.solve(program.x, program.array, solver="native")
    except bd.InfeasibleError as error:
        if hasattr(error, "_certificate"):
            check_certificate(program, error._certificate)
            return "infeasible, by a certificate", None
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
    proven = solution.status in ("optimal", "relaxed")
    assert proven == (solution.gap <= TOLERANCE)
    if proven:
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
        x=x,
        C=np.empty((6, 0)),
        v=np.empty(0),
        trace=1.0,
        power=0.0,
        modulus=1.0,
        spread=1,
        limits=[],
    )
    check_proof(program, bd.trace_norm().solve(x))
    with pytest.raises(AssertionError):
        check_proof(program, bd.trace_norm().solve(x, tolerance=1e-2))
