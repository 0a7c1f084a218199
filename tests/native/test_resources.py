import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import beamdsl as bd


@pytest.mark.parametrize("model", [bd.trace_norm(), bd.blind()], ids=repr)
def test_memory_stays_within_a_few_copies_of_the_data(model, experiment_4):
    x = experiment_4.simulate(100_000, seed=0)
    model.solve(x[:, :100])
    tracemalloc.start()
    solution = model.solve(x, solver="native")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.status == "optimal"
    assert peak < 2.5 * x.nbytes


def test_threads_get_the_same_answers_and_leave_blas_as_it_was(experiment_4):
    records, model = [experiment_4.simulate(200, seed) for seed in range(40)], bd.trace_norm()
    expected = [model.solve(x).weights for x in records]
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = [library["num_threads"] for library in threadpool_info()]
        found = [solution.weights for solution in pool.map(model.solve, records)]
        assert [library["num_threads"] for library in threadpool_info()] == before
    assert np.allclose(found, expected, atol=1e-9)
