"""Where batches run: in this process, in local processes, or on a Dask cluster."""

import contextlib
import logging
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
from beamdsl._sweep.execute.batch import Batch
from beamdsl._sweep.execute.worker import Worker, run_remotely
from beamdsl._sweep.grid import Cells
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.resume.fingerprint import Fingerprinter

_MAX_WORKERS = 1024
_CONNECT_SECONDS = 10
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def _pickled(plan: Plan) -> bytes:
    """The plan with the user's own modules inside it, since workers may not find those."""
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

    def submit(self, cells: Cells) -> Future[Batch]:
        future: Future[Batch] = Future()
        future.set_result(self._worker.run(cells))
        return future

    def close(self) -> None:
        pass


def _start_worker(parent: int) -> None:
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
        self._job = _pickled(plan), secrets.token_hex(8)
        self._workers = workers
        self._executor: Any = None
        self._futures: weakref.WeakSet[Future[Batch]] = weakref.WeakSet()

    def capacity(self) -> int:
        return 2 * self._workers

    def submit(self, cells: Cells) -> Future[Batch]:
        try:
            executor = self._executor or self._start()
            future = executor.submit(run_remotely, *self._job, cells)
        except BrokenExecutor:
            future = self._start().submit(run_remotely, *self._job, cells)
        self._futures.add(future)
        return future

    def _start(self) -> Any:
        import loky

        self.close()
        self._executor = loky.ProcessPoolExecutor(
            self._workers, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        return self._executor

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=not all(each.done() for each in self._futures))


class _DaskPool(Pool):
    def __init__(self, plan: Plan, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. Install beamdsl with its [cluster] extra."
            ) from None
        self.death = (distributed.KilledWorker,)
        self._job = _pickled(plan), secrets.token_hex(8)
        self._owns_client = not isinstance(scheduler, distributed.Client)
        if not isinstance(scheduler, str | distributed.Client | distributed.deploy.Cluster):
            raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r}.")
        try:
            self._client: Any = scheduler
            if self._owns_client:
                self._client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            self._workers = len(self._client.nthreads())
        except (OSError, RuntimeError, ValueError, AttributeError) as error:
            raise InputError(
                f"Cannot reach the Dask scheduler {scheduler}: {error}. Is it running?"
            ) from error
        self._counted = time.monotonic()
        self._executor = self._client.get_executor(pure=False)
        if not self._workers:
            print("Waiting for the Dask scheduler to have a worker.", file=sys.stderr)

    def capacity(self) -> int:
        if time.monotonic() - self._counted > 2:  # Workers come and go.
            try:
                self._workers = len(self._client.nthreads())
            except Exception as error:
                raise lost_scheduler() from error
            self._counted = time.monotonic()
        return 2 * max(self._workers, 1)

    def submit(self, cells: Cells) -> Future[Batch]:
        try:
            return self._executor.submit(run_remotely, *self._job, cells)
        except Exception as error:
            raise lost_scheduler() from error

    def close(self) -> None:
        with contextlib.suppress(Exception):  # The scheduler may be gone.
            self._executor.shutdown(wait=False)
        if self._owns_client:
            from distributed.utils import silence_logging_cmgr

            with silence_logging_cmgr(logging.CRITICAL):  # Its tracebacks would bury our message.
                self._client.close()


def lost_scheduler() -> BeamError:
    return BeamError("The Dask scheduler has gone. Start it, and run the same command to go on.")


def open_pool(plan: Plan, workers: Any, scheduler: Any, cells: int) -> Pool:
    if scheduler is not None:
        if workers is not None:
            raise InputError("Give workers or scheduler, not both: a cluster has its own workers.")
        return _DaskPool(plan, scheduler)
    if workers is None:
        return Pool(plan)
    if workers == -1:
        import loky

        workers = loky.cpu_count()
    count = whole_number("workers (or -1, for one on each core)", workers, at_most=_MAX_WORKERS)
    return Pool(plan) if count == 1 else _ProcessPool(plan, min(count, cells))
