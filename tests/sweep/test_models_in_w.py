import cloudpickle
import numpy as np
import pytest

import beamdsl as bd
from beamdsl._cli.main import main

w = bd.Weights()


def robust(radius):
    return bd.minimize(bd.OutputPower()).subject_to(w.response(20).real >= 1 + radius * bd.norm(w))


def semi_blind(signals):
    return bd.minimize(bd.ConstantModulus() + bd.sum_squares(w.output[:4] - signals[0, :4]))


def test_they_run_and_resume_and_a_changed_number_is_noticed(run, path, assert_same_numbers):
    def declared(model, trials):
        methods = {"robust": model, "semi-blind": semi_blind}
        return {"methods": methods, "over": {"samples": 40}, "trials": trials, "keep": "weights"}

    run(path, **declared(robust(0.3), 1))
    sent_to_a_worker = cloudpickle.loads(cloudpickle.dumps(robust(0.3)))
    grown = run(path, **declared(sent_to_a_worker, 2))
    assert_same_numbers(grown, run(**declared(robust(0.3), 2)))
    for weights in grown.weights.values[0]:
        response = np.vdot(weights, bd.ULA(4).steering(20))
        assert response.real == pytest.approx(1 + 0.3 * np.linalg.norm(weights), rel=1e-4)
    with pytest.raises(bd.InputError, match="its method 'robust' is different"):
        run(path, **declared(robust(0.31), 2))


def test_a_relaxed_solve_keeps_its_numbers_and_its_status_is_shown(run, path, capsys):
    """W = I meets these, but no weights do: they would need w₀w₁* = 0 at unit magnitudes."""
    sums = abs(np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) @ w) ** 2
    model = bd.trace_norm().subject_to(abs(w) ** 2 == 1, sums == 2)
    results = run(path, methods={"a": model}, over={"sensors": 2, "samples": 20}, trials=1)
    assert results.status.item() == "relaxed" and results.sinr_db.notnull().all()
    assert main(["show", str(path)]) == 0
    assert "Status: 1 relaxed" in capsys.readouterr().out
