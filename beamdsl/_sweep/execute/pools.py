"""Where batches run: in this process, in local processes, or on a Dask cluster."""

import contextlib
import dataclasses
import importlib.util
import os
import secrets
import signal
import sys
import threading
import time
import weakref
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import cloudpickle

from beamdsl._checks import whole_number
from beamdsl._errors import BeamError, InputError
from beamdsl._results.schema import Values
from beamdsl._sweep.execute.batch import Batch
from beamdsl._sweep.execute.worker import Worker, join_run, run_remotely
from beamdsl._sweep.grid import Cells
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.recorded import Recorded
from beamdsl._sweep.resume.fingerprint import Fingerprinter

_MAX_WORKERS = 1024
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def pickled(plan: Plan) -> bytes:
    """The plan with the user's own modules inside it, since workers may not find those."""
    sees_scene = any("scene" in binding.extras for binding in plan.bindings)
    if isinstance(recorded := plan.scene.target, Recorded) and not sees_scene:
        used = recorded._cut_to(plan.grid.trials * max(plan.lengths))
        plan = dataclasses.replace(plan, scene=dataclasses.replace(plan.scene, target=used))
    walker = Fingerprinter()
    walker.digest([binding.target for binding in plan.bindings])
    names = walker.user_modules - cloudpickle.list_registry_pickle_by_value()
    with contextlib.suppress(Exception), contextlib.ExitStack() as registered:
        for name in names:
            cloudpickle.register_pickle_by_value(sys.modules[name])
            registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return cloudpickle.dumps(plan)
    for binding in plan.bindings:
        try:
            cloudpickle.dumps(binding)
        except Exception as error:
            raise InputError(
                f"Cannot send {binding.role} to other processes: {error}. Make that object inside "
                "the function that uses it, or run with one worker."
            ) from error
    return cloudpickle.dumps(plan)


class Pool:
    """Runs each batch at once, in this process."""

    death: tuple[type[BaseException], ...] = ()  # What a batch raises when its worker dies.

    def __init__(self, plan: Plan) -> None:
        self._worker = Worker(plan)

    def capacity(self) -> int:
        """How many batches to have in flight."""
        return 1

    def submit(self, cells: Cells, stored: Values | None) -> Future[Batch]:
        future: Future[Batch] = Future()
        future.set_result(self._worker.run(cells, stored))
        return future

    def close(self) -> None:
        pass


def _start_worker(parent: int, run: str, pickled_plan: bytes) -> None:
    join_run(run, pickled_plan)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which saves first.

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()


class _ProcessPool(Pool):
    death = (BrokenExecutor,)

    def __init__(self, plan: Plan, workers: int) -> None:
        self._run, self._pickled_plan = secrets.token_hex(8), pickled(plan)
        self._workers = workers
        self._executor: Any = None
        self._futures: weakref.WeakSet[Future[Batch]] = weakref.WeakSet()

    def capacity(self) -> int:
        return 2 * self._workers

    def submit(self, cells: Cells, stored: Values | None) -> Future[Batch]:
        try:
            executor = self._executor or self._start()
            future = executor.submit(run_remotely, self._run, cells, stored)
        except BrokenExecutor:
            future = self._start().submit(run_remotely, self._run, cells, stored)
        self._futures.add(future)
        return future

    def _start(self) -> Any:
        import loky

        self.close()
        self._executor = loky.ProcessPoolExecutor(
            self._workers,
            initializer=_start_worker,
            initargs=(os.getpid(), self._run, self._pickled_plan),
            env=_ONE_THREAD,
        )
        return self._executor

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=not all(each.done() for each in self._futures))


def lost_scheduler() -> BeamError:
    return BeamError("The Dask scheduler has gone. Start it, and run the same command to go on.")


def unfit_worker(error: Exception) -> BeamError:
    return BeamError(
        f"A worker could not run the sweep ({type(error).__name__}: {error}). Workers need the "
        "same Python, beamdsl and libraries as this process."
    )


def open_pool(plan: Plan, workers: Any, scheduler: Any, cells: int) -> Pool:
    if scheduler is not None:
        if workers is not None:
            raise InputError("Give workers or scheduler, not both: a cluster has its own workers.")
        if importlib.util.find_spec("distributed") is None:
            raise InputError("A scheduler needs Dask. Install beamdsl with its [cluster] extra.")
        from beamdsl._sweep.execute.cluster import DaskPool

        return DaskPool(plan, scheduler)
    if workers is None:
        return Pool(plan)
    if workers == -1:
        import loky

        workers = loky.cpu_count()
    count = whole_number("workers (or -1, for one on each core)", workers, at_most=_MAX_WORKERS)
    return Pool(plan) if count == 1 else _ProcessPool(plan, min(count, cells))
