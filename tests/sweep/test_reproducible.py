import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beamdsl as bd


def random_scene(snr_db, rng):
    return bd.Scene(
        bd.ULA(4), bd.QPSK(20), [bd.Gaussian(rng.uniform(-80, 0))], 10 ** (-snr_db / 10)
    )


@pytest.fixture(scope="module")
def whole(run):
    return run(scene=random_scene, over={"snr_db": [0, 5, 10], "samples": [8, 12, 16]}, trials=4)


def some_of(*values):
    return st.lists(st.sampled_from(values), min_size=1, unique=True)


@settings(max_examples=15)
@given(some_of(0.0, 5, 10.0), some_of(8, 12.0, 16), st.integers(1, 4), st.booleans())
def test_numbers_do_not_depend_on_the_rest_of_the_grid(run, whole, snr_db, samples, trials, turn):
    axes = [("snr_db", snr_db), ("samples", samples)]
    part = run(scene=random_scene, over=dict(axes[::-1] if turn else axes), trials=trials)
    expected = whole.sel(snr_db=snr_db, samples=samples, trial=range(trials))
    np.testing.assert_array_equal(part.sinr_db.transpose(*expected.sinr_db.dims), expected.sinr_db)


def test_trials_points_and_seeds_have_draws_of_their_own(run):
    def draws(seed):
        scene = bd.Scene(bd.ULA(4), bd.QPSK(20))
        return run(scene=lambda snr_db: scene, seed=seed).sinr_db.sel(method="snapshot", samples=8)

    assert np.unique([draws(0), draws(1), draws(2**100)]).size == 3 * 2 * 3


def test_methods_see_the_same_samples_and_short_records_start_long_ones(run):
    seen = {}

    def vandal(x, trial, samples, step):
        seen["vandal", trial, samples, step] = x.copy()
        x[:] = 0
        return np.ones(len(x))

    class Witness:
        def __init__(self, trial, samples, step):
            self.key = "witness", trial, samples, step

        def solve(self, x, array):
            seen[self.key] = x
            return x[:, 0]

    over = {"snr_db": [3], "samples": [5, 9], "step": [1, 2]}
    run(scene=random_scene, methods={"vandal": vandal, "witness": Witness}, over=over)
    assert len(seen) == 2 * 3 * 2 * 2
    for (_, trial, samples, _), x in seen.items():
        np.testing.assert_array_equal(x, seen["vandal", trial, 9, 1][:, :samples])


def test_a_method_with_a_memory_starts_each_trial_afresh(run):
    class Adaptive:
        def __init__(self):
            self.total = 0

        def solve(self, x, array):
            self.total = self.total + x[:, 0]
            return self.total

    sinr = run(methods={"adaptive": Adaptive(), "fresh": lambda x: x[:, 0]}).sinr_db
    np.testing.assert_array_equal(sinr.sel(method="adaptive"), sinr.sel(method="fresh"))


def test_randomness_that_bypasses_rng_is_refused(run):
    shared = np.random.default_rng(0)
    with pytest.raises(bd.InputError, match="parameter named rng"):
        run(scene=lambda snr_db: random_scene(snr_db, shared))


def test_a_method_that_bypasses_rng_draws_a_warning(run):
    shared = np.random.default_rng(0)
    for method in (lambda x: shared.normal(size=4), lambda x: np.random.rand(4)):  # noqa: NPY002
        with pytest.warns(bd.BeamWarning, match="parameter named rng"):
            run(methods={"a": method})


def test_any_trial_can_be_replayed(sweep_of):
    methods = {"guess": lambda x, rng: rng.normal(size=len(x)), "paper": bd.trace_norm()}
    sweep = sweep_of(scene=random_scene, methods=methods, keep="weights", over={"snr_db": [10, 20]})
    stored = sweep.run(progress=False).sel(snr_db=20, trial=2)
    again = sweep.replay(trial=stored.trial, snr_db=20.0)
    assert again.scene.optimal_sinr_db == stored.optimal_sinr_db
    np.testing.assert_array_equal(again.x, again.scene.simulate(200, again.seed))
    np.testing.assert_array_equal(again.solve("guess"), stored.weights.sel(method="guess"))
    assert again.scene.sinr_db(bd.trace_norm().solve(again.x).weights) == pytest.approx(
        stored.sinr_db.sel(method="paper").item()
    )


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"snr_db": 0}, "Say which samples"),
        ({"snr_db": 1, "samples": 8}, "snr_db is never 1"),
        ({"snr": 0}, "Did you mean 'snr_db'"),
    ],
)
def test_a_replay_must_name_a_point_of_the_grid(sweep_of, coordinates, message):
    with pytest.raises(bd.InputError, match=message):
        sweep_of().replay(0, **coordinates)


def test_numbers_do_not_depend_on_where_arrays_lie_in_memory():
    """Some BLAS sums do, on vectors of over a thousand values."""
    x = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-40)]).simulate(2000, seed=0)
    found, clutter = set(), []
    for size in range(2000, 2024):
        clutter.append(np.empty(size))
        beam = bd.trace_norm().solve(x.copy())
        found.add((beam.weights.tobytes(), beam.objective_at_weights, beam.dispersion))
    assert len(found) == 1
