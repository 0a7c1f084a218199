"""Our side of the way to MOSEK and back, with a stand-in for its optimiser.

The tests that take the `solver` fixture cross every kind of model with MOSEK as well.
"""

import numpy as np
import picos
import pytest

import beamdsl as bd
from beamdsl._solvers.picos.interfaces import report, run

mosek = pytest.importorskip("mosek", reason="the [mosek] extra is not installed")

ARRAY = bd.ULA(4)
X = bd.Scene(ARRAY, bd.QPSK(20), [bd.Gaussian(-45)], noise_power=0.01).simulate(50, seed=0)
MODEL = bd.trace_norm().subject_to(bd.LookDirection(20))
OPTIMAL = (mosek.prosta.prim_and_dual_feas, mosek.solsta.optimal)
w = bd.Weights()


def solve(model=MODEL, **options):
    return model.solve(X, ARRAY, solver="mosek", **options)


@pytest.mark.parametrize("model", [MODEL, bd.blind()], ids=["look", "blind"])
def test_a_right_answer_is_optimal_at_the_first_solve(model, mosek_standin):
    solution, reference = solve(model), model.solve(X, ARRAY)
    assert (solution.status, solution.solver) == ("optimal", "mosek")
    assert solution.objective == pytest.approx(reference.objective, rel=2e-6)
    assert np.allclose(solution.weights, reference.weights, atol=1e-4)
    assert [task.iterations for task in mosek_standin.tasks] == [solution.iterations]


def test_a_cap_on_iterations_is_reported(mosek_standin):
    with pytest.warns(bd.BeamWarning) as caught:
        solution = solve(max_iterations=3)
    assert (solution.status, solution.iterations) == ("iteration_limit", 3)
    assert any("max_iterations" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::beamdsl.BeamWarning")
@pytest.mark.parametrize(("tolerance", "asked"), [(1e-8, 1e-10), (1e-14, 1e-14)])
def test_the_tolerances_reach_mosek_within_its_range(tolerance, asked, mosek_standin):
    solve(tolerance=tolerance)
    for name in ("pfeas", "dfeas", "rel_gap"):
        parameter = getattr(mosek.dparam, f"intpnt_co_tol_{name}")
        assert mosek_standin.tasks[0].getdouparam(parameter) == pytest.approx(asked, abs=0)


@pytest.mark.parametrize("side", ["primal", "dual"])
def test_a_stalled_point_is_not_optimal_though_mosek_says_so(side, mosek_standin, monkeypatch):
    """The objectives still agree, so only the violations can tell."""

    def stall(statuses, point, multipliers):
        if side == "primal":
            point[-1] = -1e-3  # A diagonal entry of the semidefinite variable.
        else:
            multipliers[-1] = -1e-3
        return OPTIMAL, point, multipliers

    monkeypatch.setattr(mosek_standin, "end", stall)
    with pytest.warns(bd.BeamWarning, match="not proven optimal"):
        assert solve().status == "unproven"
    task, interior = mosek_standin.tasks[0], mosek.soltype.itr
    assert task.getprimalobj(interior) == pytest.approx(task.getdualobj(interior), rel=1e-7)


@pytest.mark.parametrize(
    ("statuses", "factor", "words"),
    [
        ((mosek.prosta.ill_posed, mosek.solsta.prim_illposed_cer), 0, "ill-posed"),
        ((mosek.prosta.ill_posed, mosek.solsta.dual_illposed_cer), 1, "ill-posed"),
        ((mosek.prosta.unknown, mosek.solsta.unknown), 0, "no answer"),
        ((mosek.prosta.prim_infeas, mosek.solsta.prim_infeas_cer), 0, "can be met"),
    ],
)
def test_an_ending_without_a_point_is_no_answer(statuses, factor, words, mosek_standin):
    mosek_standin.end = lambda _, point, multipliers: (statuses, factor * point, multipliers)
    with pytest.raises(bd.SolverError, match=words):
        solve()


def test_constraints_that_cannot_be_met_are_named(mosek_standin):
    with pytest.raises(bd.InfeasibleError, match="No weights can meet"):
        solve(MODEL.subject_to(bd.MaxMagnitude(np.eye(4), 0.1)))
    assert mosek_standin.tasks


def test_mosek_s_errors_become_ours(mosek_standin, monkeypatch):
    def fail(*_):
        raise mosek.Error(mosek.rescode.err_space, "Out of space.")

    monkeypatch.setattr(mosek.Task, "optimize", fail)
    with pytest.raises(bd.SolverError, match=r"mosek broke down.*Out of space"):
        solve()


def test_a_licence_that_lapses_is_named(mosek_standin, monkeypatch):
    def refuse(*_):
        raise mosek.Error(mosek.rescode.err_license_expired, "The license has expired.")

    solve()
    monkeypatch.setattr(mosek.Task, "optimize", refuse)
    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    with pytest.raises(bd.SolverError, match=r"no valid licence.*expired.*mosek\.com"):
        solve()


def test_a_problem_that_the_user_solves_with_mosek_is_read_back(mosek_standin):
    problem = MODEL.to_picos(X, ARRAY)
    problem.solve(solver="mosek")
    solution = MODEL.from_picos(problem)
    assert (solution.status, solution.solver) == ("optimal", "mosek")
    assert solution.objective == pytest.approx(MODEL.solve(X, ARRAY).objective, rel=2e-6)


@pytest.mark.parametrize(("p", "least"), [(1, 1 / 4), (2, 1 / 5), (np.inf, 1 / 7)])
def test_linear_and_cone_programs_are_reported_too(p, least, mosek_standin):
    """The least p-norm on the line 3a + 4b = 1 is the reciprocal of the dual norm of (3, 4)."""
    v, bound = picos.RealVariable("v", 2), picos.RealVariable("bound")
    problem = picos.Problem()
    problem += [3 * v[0] + 4 * v[1] == 1, picos.Norm(v, p) <= bound]
    problem.minimize = bound
    run(problem, "mosek", 1e-9, 50)
    distance, iterations = report(problem)
    assert problem.value == pytest.approx(least, rel=1e-7)
    assert distance < 1e-7
    assert iterations > 0


@pytest.mark.parametrize(
    "model",
    [
        bd.minimize(bd.OutputPower()).subject_to(w.response(20).real >= 1 + 0.3 * bd.norm(w)),
        bd.minimize(bd.norm(w.response([-60, -40, 50]), np.inf) + bd.norm(w, 1)).subject_to(
            w.response(0) == 1
        ),
        bd.trace_norm().subject_to(w.response(20).real >= 1 + 0.1 * bd.norm(w)),
    ],
    ids=["robust", "minimax", "lifted"],
)
def test_models_written_in_w_agree_with_the_free_solvers(model, mosek_standin):
    solution = solve(model)
    assert (solution.status, solution.solver) == ("optimal", "mosek")
    assert solution.objective == pytest.approx(model.solve(X, ARRAY).objective, rel=2e-6)
