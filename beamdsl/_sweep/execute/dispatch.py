"""Feed cells to a pool, a bounded number at a time, and outlive the workers that die."""

import concurrent.futures
import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import numpy as np

from beamdsl._results.schema import FAILED, Values
from beamdsl._sweep.execute.batch import Batch, stack_rows
from beamdsl._sweep.execute.pools import Pool, lost_scheduler, unfit_worker
from beamdsl._sweep.grid import Cells
from beamdsl._sweep.plan import Plan

_MAX_BATCH = 4096  # About as many of the quickest solves as a worker does in one batch's time.
_TICK_SECONDS = 1.0  # The progress bar and the checkpoints go on during a long solve.
# The first may be another batch's doing, and the second another cell's in the same batch.
_DEATHS_TO_BLAME_A_CELL = 3
_DIED = {"status": FAILED, "message": "Its worker process died each time: a crash, or no memory."}


class Dispatcher:
    def __init__(
        self,
        plan: Plan,
        pool: Pool,
        cells: Cells,
        stored_rows: Callable[[Cells], Values | None] = lambda _cells: None,
    ) -> None:
        self._plan, self._pool, self._stored_rows = plan, pool, stored_rows
        self._waiting = deque([cells])
        self._waiting_count = len(cells)
        self._batch_size = 1
        # Each with the number of deaths that it was present at.
        self._running: dict[Future[Batch], tuple[Cells, int]] = {}
        self._suspects: deque[tuple[Cells, int]] = deque()

    def __iter__(self) -> Iterator[Batch | None]:
        """Batches as they finish, and None for each second in which none does."""
        while self._waiting_count or self._suspects or self._running:
            self._submit()
            done, _ = concurrent.futures.wait(self._running, _TICK_SECONDS, "FIRST_COMPLETED")
            yield from map(self._collect, done) if done else [None]

    def _submit(self) -> None:
        capacity = self._pool.capacity()
        if self._suspects or any(deaths for _, deaths in self._running.values()):
            if not self._running:  # A suspect runs alone, so that a death is its own doing.
                self._start(*self._suspects.popleft())
            return
        while self._waiting_count and len(self._running) < capacity:
            cells = self._take(min(self._batch_size, math.ceil(self._waiting_count / capacity)))
            self._start(cells, 0)

    def _start(self, cells: Cells, deaths: int) -> None:
        self._running[self._pool.submit(cells, self._stored_rows(cells))] = cells, deaths

    def _take(self, count: int) -> Cells:
        self._waiting_count -= count
        parts = []
        while count:
            first = self._waiting.popleft()
            parts.append(first[:count])
            if len(first) > count:
                self._waiting.appendleft(first[count:])
            count -= len(parts[-1])
        return np.concatenate(parts)

    def _collect(self, future: Future[Batch]) -> Batch | None:
        cells, deaths = self._running.pop(future)
        try:
            batch = future.result()
        except self._pool.death:
            return self._after_death(cells, deaths + 1)
        except concurrent.futures.CancelledError as error:
            raise lost_scheduler() from error
        except Exception as error:
            raise unfit_worker(error) from error
        done = len(batch.cells)
        if done < len(cells):  # A worker hands back what it has no time for.
            self._waiting.appendleft(cells[done:])
            self._waiting_count += len(cells) - done
            self._batch_size = done
        else:
            self._batch_size = min(max(self._batch_size, 2 * done), _MAX_BATCH)
        return batch

    def _after_death(self, cells: Cells, deaths: int) -> Batch | None:
        if deaths >= _DEATHS_TO_BLAME_A_CELL:
            return Batch(cells, stack_rows(self._plan.columns(), [_DIED]))
        parts = [cells] if deaths == 1 else np.split(cells, len(cells))
        self._suspects.extend((part, deaths) for part in parts)
        return None
