"""Run cells, in this process or in another, and never let one failure stop the rest."""

import contextlib
import pickle
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Collection, Hashable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from beamdsl._errors import BeamError, InputError
from beamdsl._model.beam import gain_db
from beamdsl._results.beams import mark_columns
from beamdsl._results.schema import FAILED, TAP, Values
from beamdsl._results.text import storable
from beamdsl._sweep.binding import Binding
from beamdsl._sweep.execute import measure
from beamdsl._sweep.execute.batch import Batch, stack_rows
from beamdsl._sweep.execute.machine import describe_machine
from beamdsl._sweep.execute.warm_up import code_loaded
from beamdsl._sweep.grid import Cells, Point
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.recorded import Recorded
from beamdsl._sweep.trial import Trial
from beamdsl._sweep.user_code import is_user_file

Row = dict[str, Any]

_BATCH_SECONDS = 0.5  # Long beside the cost of sending a batch, and little to lose in a crash.
_TOO_QUICK_FOR_WARM_UP = 0.005  # Seconds. A first solve that is quicker hides no set-up of note.
_MAX_MESSAGE_LENGTH = 1000
_REMEMBERED = 256

# Warning filters, BLAS limits and CVXOPT's options belong to the whole process.
_ONE_BATCH_AT_A_TIME = threading.RLock()


def _error_text(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}"
    frames = traceback.walk_tb(error.__traceback__)
    ours = [(frame, line) for frame, line in frames if is_user_file(frame.f_code.co_filename)]
    if ours:
        frame, line = ours[-1]
        text += f" ({Path(frame.f_code.co_filename).name}, line {line})"
    return text


def _global_random_state() -> bytes:
    return pickle.dumps(np.random.get_state())  # noqa: NPY002


class Worker:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._columns = plan.columns()
        self._warm: set[str] = set()
        self._memories: dict[str, dict[Hashable, tuple[Any, list[Any]]]] = {}
        self._warnings: list[Any] = []
        self._limits = contextlib.ExitStack()
        self._traceback = ""

    def run(self, cells: Cells, stored: Values | None) -> Batch:
        """As many of `cells` as fit in half a second, and at least one.

        If their `stored` rows are given, it is only their missing metrics that are wanted.
        """
        grid = self._plan.grid
        rows: list[Row] = []
        self._traceback = ""
        with _ONE_BATCH_AT_A_TIME, warnings.catch_warnings(record=True) as caught, self._limits:
            warnings.simplefilter("always")
            warnings.simplefilter("ignore", ResourceWarning)  # It comes whenever Python collects.
            self._warnings = caught
            self._limits.enter_context(threadpool_limits(1))
            random_state = _global_random_state()
            deadline = time.monotonic() + _BATCH_SECONDS
            positions = zip(*(index.tolist() for index in grid.indices(cells)), strict=True)
            for method, *along, index in positions:
                pairs = zip(grid.axes.items(), along, strict=True)
                point = {name: values[at] for (name, values), at in pairs}
                earlier = stored and {name: each[len(rows)] for name, each in stored.items()}
                rows.append(self._row(grid.methods[method], point, index, earlier))
                if time.monotonic() > deadline:
                    break
        values = stack_rows(self._columns, rows)
        drew = _global_random_state() != random_state
        truths = tuple(
            name for name in self._plan.metrics if any(type(row.get(name)) is bool for row in rows)
        )
        return Batch(cells[: len(rows)], values, self._traceback, drew, describe_machine(), truths)

    def _row(self, label: str, point: Point, index: int, stored: Row | None) -> Row:
        self._warnings.clear()
        row: Row = {}
        try:
            trial = self._trial(point, index, row)
            method = self._plan.methods[label]
            if stored is None:
                row |= self._measure(trial, method, self._plan.metrics)
            else:
                row |= self._add_metrics(trial, method, stored)
            if self._warnings:
                first = self._warnings[0]
                row["message"] = f"{first.category.__name__}: {first.message}"
        except (Exception, SystemExit) as error:
            row |= {"status": FAILED, "message": _error_text(error)}
            self._traceback = self._traceback or traceback.format_exc()
        if "message" in row:
            row["message"] = storable(row["message"][:_MAX_MESSAGE_LENGTH])
        row["warnings"] = len(self._warnings)
        return row

    def _remember(self, kind: str, key: Hashable, build: Callable[[], Any], size: int = 1) -> Any:
        """`build()`, reused while `key` recurs. Its warnings count each time, as if it were not."""
        memory = self._memories.setdefault(kind, {})
        if key in memory:
            value, caught = memory[key]
            self._warnings.extend(caught)
            return value
        before = len(self._warnings)
        value = build()
        if len(memory) >= size:
            memory.clear()
        memory[key] = value, self._warnings[before:]
        return value

    def _trial(self, point: Point, index: int, row: Row) -> Trial:
        """The trial with its scene and samples made; what the methods share goes into `row`."""
        trial, binding = Trial(self._plan, point, index), self._plan.scene
        at = tuple(point[name] for name in binding.axes)
        key, size = ((at, index), 1) if binding.extras else (at, _REMEMBERED)
        trial.scene, shared = self._remember("scene", key, lambda: self._scene(trial), size)
        row |= shared
        trial.x = self._remember("x", (at, index, point["samples"]), lambda: trial.x)
        return trial

    def _scene(self, trial: Trial) -> tuple[Any, Row]:
        scene = trial.scene
        if isinstance(scene, Recorded):
            return scene, {}
        shared: Row = {"optimal_sinr_db": float(scene.optimal_sinr_db)}
        if "pattern" in self._plan.keep:
            shared["source_azimuth"] = [each.azimuth for each in getattr(scene, "sources", ())]
        return scene, shared

    def _solve(self, trial: Trial, binding: Binding) -> tuple[Any, float]:
        if binding.extras:
            method = trial.method(binding)
        else:
            key = (binding.role, *(trial.point[name] for name in binding.axes))
            method = self._remember("method", key, lambda: trial.method(binding), _REMEMBERED)
        warned, loaded = len(self._warnings), code_loaded()
        result, seconds = trial.timed_solve(binding, method)
        slow_start = binding.role not in self._warm and seconds > _TOO_QUICK_FOR_WARM_UP
        self._warm.add(binding.role)
        if not slow_start and code_loaded() == loaded:
            return result, seconds
        del self._warnings[warned:]
        self._limits.enter_context(threadpool_limits(1))  # An import may have brought another BLAS.
        return trial.timed_solve(binding, method)

    def _measure(self, trial: Trial, binding: Binding, metrics: Collection[str]) -> Row:
        plan, array = self._plan, trial.scene.array
        result, seconds = self._solve(trial, binding)
        row = measure.reported(result, seconds)
        weights = row["weights"] = measure.checked_weights(result, trial.x)
        if weights.ndim > 1 and "weights" in plan.keep and TAP in (*plan.grid.axes, *plan.metrics):
            raise InputError(f"Weights with taps are kept along {TAP!r}. Rename your own {TAP!r}.")
        row |= measure.scores(trial, weights, row)
        if "pattern" in plan.keep:
            steering = self._remember("steering", array, lambda: array.steering(plan.azimuths), 8)
            row["pattern"] = gain_db(weights, steering)
            row |= mark_columns(result)
        return row | self._metrics(trial, metrics, result, weights)

    def _add_metrics(self, trial: Trial, binding: Binding, stored: Row) -> Row:
        metrics = self._plan.metrics
        missing = [name for name in metrics if np.isnan(stored[name])]
        if "weights" not in stored or any("solution" in metrics[name].extras for name in missing):
            return self._measure(trial, binding, missing)
        return self._metrics(trial, missing, None, measure.unpadded(stored["weights"]))

    def _metrics(self, trial: Trial, names: Collection[str], result: Any, weights: Any) -> Row:
        row: Row = {}
        for name in names:
            metric = self._plan.metrics[name]
            arguments = trial.arguments(metric, "metric", solution=result, weights=weights.copy())
            try:
                row |= measure.metric_values(name, metric, arguments)
            except Exception as error:
                raise BeamError(f"The metric {name!r} raised {_error_text(error)}") from error
        return row


# In another process: each run's pickled plan, until its first batch makes a Worker of it.
_RUNS: dict[str, bytes | Worker] = {}


def join_run(run: str, pickled_plan: bytes) -> None:
    """The plan comes once, and not with each batch, because it may hold a long recording."""
    _RUNS[run] = pickled_plan


def leave_run(run: str) -> None:
    _RUNS.pop(run, None)


def run_remotely(run: str, cells: Cells, stored: Values | None) -> Batch:
    with _ONE_BATCH_AT_A_TIME:
        if isinstance(worker := _RUNS[run], bytes):
            worker = _RUNS[run] = Worker(cloudpickle.loads(worker))
        return worker.run(cells, stored)
