import os
import socket
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info

import beamdsl as bd


def blas_threads():
    return max([library["num_threads"] for library in threadpool_info()], default=1)


def random_scene(sensors, rng):
    return bd.Scene(bd.ULA(sensors), bd.QPSK(20), [bd.Gaussian(rng.uniform(-80, 0))])


DECLARED = {
    "scene": random_scene,
    "methods": {"paper": bd.trace_norm(), "guess": lambda x, rng: rng.normal(size=len(x))},
    "over": {"sensors": [4, 6], "samples": [20, 40]},
    "keep": ("weights", "pattern"),
    "metrics": {"threads": blas_threads},
}


def dying_once(marker):
    """A method that ends its own worker the first time that it meets trial 20."""

    def method(x, trial):
        if trial == 20 and not marker.exists():
            marker.touch()
            os._exit(1)
        return x[:, 0]

    return {"methods": {"a": method}, "over": {"samples": [8]}, "trials": 60}


def test_local_workers_give_the_same_numbers_on_one_blas_thread(run, assert_same_numbers):
    here = run(**DECLARED)
    assert_same_numbers(run(None, {"workers": 2}, **DECLARED), here)
    assert (here.threads == 1).all()


def test_a_local_worker_that_dies_costs_nothing(run, tmp_path, assert_same_numbers):
    declared = dying_once(tmp_path / "died")
    results = run(None, {"workers": 2}, **declared)
    assert (tmp_path / "died").exists()
    assert_same_numbers(results, run(**declared))


def test_a_trial_that_always_kills_its_worker_fails_alone(run):
    methods = {"a": lambda x, trial: os._exit(1) if trial == 20 else x[:, 0]}
    with pytest.warns(bd.BeamWarning, match="1 of 40 .* trial=20: Its worker process died"):
        run(None, {"workers": 2}, methods=methods, over={"samples": [8]}, trials=40)


def test_what_cannot_reach_the_workers_is_named(run):
    lock = threading.Lock()
    methods = {"locked": lambda x: lock.locked() + x[:, 0]}
    with pytest.raises(bd.InputError, match="Cannot send the method 'locked'"):
        run(None, {"workers": 2}, methods=methods)
    assert (run(methods=methods).status == "ok").all()


@pytest.mark.parametrize(
    "options",
    [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "scheduler": "x"}, {"scheduler": 3}],
)
def test_bad_places_to_run_are_refused(run, options):
    with pytest.raises(bd.InputError, match=r"workers|scheduler"):
        run(None, options)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A scheduler and two worker processes on loopback, with no nannies to revive them."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, scheduler_kwargs={"dashboard": False}, **loopback
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0"]
        folder = tmp_path_factory.mktemp("workers")
        workers = [subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) for _ in "ab"]
        try:
            connected.wait_for_workers(2, timeout=120)
            yield connected
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_dask_gives_the_same_numbers_with_little_in_flight(
    client, run, path, monkeypatch, assert_same_numbers
):
    futures, in_flight, submit = [], [], client.submit

    def counting_submit(*arguments, **options):
        futures.append(submit(*arguments, **options))
        in_flight.append(sum(not future.done() for future in futures))
        return futures[-1]

    monkeypatch.setattr(client, "submit", counting_submit)
    assert_same_numbers(run(path, {"scheduler": client}, **DECLARED), run(**DECLARED))
    assert max(in_flight) <= 4 < len(futures)


def test_dask_outlives_a_worker(client, run, tmp_path, assert_same_numbers):
    declared = dying_once(tmp_path / "died")
    results = run(None, {"scheduler": client.scheduler.address}, **declared)
    assert len(client.nthreads()) == 1
    assert_same_numbers(results, run(**declared))


def test_a_scheduler_that_does_not_answer_is_reported(run, path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("beamdsl._sweep.execute.pools._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(bd.InputError, match="Cannot reach the Dask scheduler"):
            run(path, {"scheduler": f"tcp://127.0.0.1:{unused.getsockname()[1]}"})
    assert not path.exists()
