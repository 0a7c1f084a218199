"""Expressions in w are values, evaluate as NumPy does, and are refused where they are written."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamdsl as bd

w = bd.Weights()
ARRAY = bd.ULA(4)
a = ARRAY.steering
M = np.arange(12).reshape(3, 4) * (1 - 0.5j)
X = bd.Scene(ARRAY, bd.QPSK(20)).simulate(30, seed=0)

# Each as it prints, and in NumPy.
EXPRESSIONS = {
    "w[1:3]": ("w[1:3]", lambda v: v[1:3]),
    "w[[3, 0]].conj()": ("conj(w[[3, 0]])", lambda v: v[[3, 0]].conj()),
    "w[::-1].imag": ("Im(w[::-1])", lambda v: v[::-1].imag),
    "M @ w - 2j": (None, lambda v: M @ v - 2j),
    "w.H @ M.T": (None, lambda v: v.conj() @ M.T),
    "M[0] * w / 4": (None, lambda v: M[0] * v / 4),
    "w.response(20).real": ("Re(wᴴa(20°))", lambda v: (v.conj() @ a(20)).real),
    "w.response([5, 9], 30)": ("wᴴa([5, 9]°, 30°)", lambda v: v.conj() @ a([5, 9], 30)),
    "w.response(20, derivative=1)": (
        "wᴴa′(20°)",
        lambda v: v.conj() @ (a(20.0001) - a(19.9999)) / 0.0002,
    ),
    "w.output[:4] - 1": ("(wᴴX)[:4] − 1", lambda v: (v.conj() @ X)[:4] - 1),
    "abs(w) ** 2": ("|w|²", lambda v: abs(v) ** 2),
    "bd.norm(w - 1)": ("‖w − 1‖", lambda v: np.linalg.norm(v - 1)),
    "bd.norm(w, 1) + 2 * abs(w[0])": ("‖w‖₁ + 2·|w[0]|", lambda v: sum(abs(v)) + 2 * abs(v[0])),
    "bd.norm(w.real, np.inf)": ("‖Re(w)‖∞", lambda v: max(abs(v.real))),
    "bd.sum_squares(w.output)": ("‖wᴴX‖²", lambda v: sum(abs(v.conj() @ X) ** 2)),
}
SPECS = [
    "bd.norm(w)",
    "bd.norm(w, 1)",
    "bd.ConstantModulus() + 0.25 * bd.sum_squares(w.output[:2] - [1, 1j])",
    "w.response(20) == 1",
    "w.response(20) == 1j",
    "w.response(21) == 1",
    "abs(w) <= 0.2",
    "abs(w) >= 0.2",
    "w == w[::-1].conj()",
    "abs(w.response(bd.Sector(-12, 12))) <= 0.1",
    "abs(w.response(bd.Outside(-12, 12))) <= 0.1",
    "(abs(w) <= 0.2) & bd.Nulls(-30)",
    "bd.blind().subject_to(w.response(20).real >= 1 + 0.3 * bd.norm(w)).with_taps(3)",
]


@given(st.integers(0, 2**32))
def test_they_evaluate_as_numpy_does(seed):
    v = np.random.default_rng(seed).normal(size=(4, 2)) @ [1, 1j]
    for code, (_, in_numpy) in EXPRESSIONS.items():
        value = eval(code).evaluate(v, X, ARRAY)
        assert np.shape(value) == np.shape(in_numpy(v)), code
        assert np.allclose(value, in_numpy(v), atol=1e-7), code


def test_constraints_and_named_specs_evaluate_too():
    v = np.array([0.5, -0.1j, 0, 0])
    assert (abs(w) <= 0.2).evaluate(v) == pytest.approx(0.3)
    assert (abs(w) <= 0.6).evaluate(v) == 0
    assert (w[1] == 0.3j).evaluate(v) == pytest.approx(0.4)
    assert bd.Nulls(0).evaluate(v, array=ARRAY) == pytest.approx(abs(v.sum()))
    mixed = bd.ConstantModulus() + 2 * bd.norm(w, 1)
    assert mixed.evaluate(v, X) == pytest.approx(np.mean((abs(v.conj() @ X) ** 2 - 1) ** 2) + 1.2)


def test_they_print_as_mathematics():
    for code, (text, _) in EXPRESSIONS.items():
        assert text is None or str(eval(code)) == text
    robust = bd.minimize(bd.norm(w, 1)).subject_to(abs(w.response(bd.Sector(5, 9))) >= 1)
    assert str(robust).splitlines() == [
        "minimize    ‖w‖₁",
        "subject to  |wᴴa(θ)| ≥ 1 for θ ∈ [5°, 9°]",
    ]


@pytest.mark.parametrize("code", SPECS)
def test_they_are_values(code):
    spec = eval(code)
    assert [other for other in SPECS if eval(other) == spec] == [code]
    again = eval(repr(spec), {"w": w, **{name: getattr(bd, name) for name in bd.__all__}})
    for twin in (eval(code), again, pickle.loads(pickle.dumps(spec)), copy.deepcopy(spec)):
        assert (twin, hash(twin), str(twin)) == (spec, hash(spec), str(spec))


def test_constants_are_copied():
    matrix = M.copy()
    spec = abs(matrix @ w) <= 1
    matrix[:] = 0
    assert spec == (abs(M @ w) <= 1)


def test_a_notebook_typesets_a_model_and_tabulates_a_solution():
    label = r"50% of <W> & $\bad{"
    model = bd.minimize(bd.OutputPower()).subject_to(w.response(20).real >= 1 + 0.3 * bd.norm(w))
    latex = model._repr_latex_()
    assert r"\text{Re}(w^Ha(20^\circ )) \ge" in latex
    for code in (*SPECS, *EXPRESSIONS):
        assert (text := eval(code)._repr_latex_()).isascii()
        assert text.count("{") == text.count("}")
    assert r"\bad" not in bd.minimize(bd.PicosTerm(abs, label))._repr_latex_()
    assert ">optimal (" in model.solve(X, ARRAY)._repr_html_()


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("0.9 <= abs(w[0]) <= 1.1", r"abs\(w\[0\]\) >= 0.9.*\(a <= e\) & \(e <= b\)"),
        ("w.response(20) >= 1", r"w.response\(20\) >= 1 orders complex.*\.real"),
        ("abs(w) < 1", "<= or >="),
        ("w.H @ M.T @ w[:3]", "both sides.*sum_squares"),
        ("w * w.conj()", r"both sides.*abs\(e\) \*\* 2"),
        ("abs(w[0]) / bd.norm(w)", "ratio"),
        ("abs(w.output) ** 4", "ConstantModulus"),
        ("abs(abs(w.output) - 1)", "ConstantModulus"),
        ("bd.norm(w, 1) >= 1", r"norm\(w, 1\) can only be bounded from above"),
        ("abs(w.response(20)) >= 1 + bd.norm(w)", "not convex.*e.real"),
        ("bd.norm(w, 3)", "1, 2 or np.inf"),
        ("bd.minimize(abs(w))", "vector.*sum_squares"),
        ("bd.minimize(w[0])", "complex"),
        ("bd.minimize(-bd.norm(w))", "not convex"),
        ("bd.OutputPower() <= 1", r"sum_squares\(w.output\)"),
        ("w.response(bd.Sector(0, 5)) == 1", "continuum"),
        ("bd.sum_squares(w.response(bd.Sector(0, 5)))", "grid"),
        ("M.T @ w[:4][[0, 1, 2, 3]]", "Transpose"),
        ("w.response([1, 2]) + [1, 2, 3]", "2 entries with 3|3 entries with 2"),
        ("w + np.nan", "finite"),
        ("w[0, 1]", "one axis"),
        ("np.sum(abs(w))", r"bd.norm\(e, 1\)"),
        ("max(abs(w))", "np.inf"),
        ("np.linalg.norm(w)", "no value yet"),
    ],
)
def test_what_cannot_be_handled_is_refused_where_it_is_written(code, words):
    with pytest.raises(bd.InputError, match=words):
        eval(code)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (w[4] == 1, r"w\[4\] is out of range.*4 entries"),
        (M.T @ w == 1, r"shape \(4, 3\).*Transpose"),
        (w.response(20) == 1, "needs the array"),
    ],
)
def test_sizes_are_checked_once_they_are_known(constraint, words):
    with pytest.raises(bd.InputError, match=words):
        bd.trace_norm().subject_to(constraint).solve(X)
