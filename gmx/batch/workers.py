"""Running tasks here, in local processes or on a Dask cluster. Results come back in the order of the tasks."""

from __future__ import annotations

import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gmx import api
from gmx.batch.store import Store
from gmx.batch.tasks import Task
from gmx.display import Data
from gmx.errors import Mark, SpecError
from gmx.loading import Spec

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

AHEAD = 16  # tasks in hand for each worker: enough to ride out a slow one, and a bound on memory
CONNECT_SECONDS = 10


@dataclass
class Done:
    task: Task
    result: Data | SpecError
    reused: bool = False


def work(spec: Spec, prove: bool, **callbacks: Any) -> Data | SpecError:
    try:
        return api.solve(spec, prove=prove, **callbacks)._data
    except SpecError as error:
        return error
    except MemoryError:
        return SpecError("the problem does not fit in memory. Make it smaller.", spec._tree.mark)
    except Exception as error:  # a fault of ours must not take the rest of a batch with it
        return SpecError(
            f"gmx failed on this spec ({type(error).__name__}: {error}). Please report it.", spec._tree.mark
        )


def _known(task: Task, store: Store | None) -> Done | None:
    if isinstance(task.spec, SpecError):
        return Done(task, task.spec)
    saved = store.find(task) if store else None
    return Done(task, saved, reused=True) if saved else None


def _finished(task: Task, result: Data | SpecError, store: Store | None) -> Done:
    if store and not isinstance(result, SpecError):
        store.save(task, result)
    return Done(task, result)


def run_tasks(
    tasks: Iterable[Task], prove: bool = False, store: Store | None = None, jobs: int = 1, cluster: str | None = None
) -> Iterator[Done]:
    if cluster or jobs > 1:
        with _on_cluster(cluster) if cluster else _in_processes(jobs) as (executor, width):
            yield from _in_parallel(iter(tasks), executor, width, prove, store)
        return
    for task in tasks:
        done = _known(task, store) or _finished(task, work(task.spec, prove), store)  # type: ignore[arg-type]
        yield done
        if isinstance(done.result, dict) and done.result.get("interrupted"):
            raise KeyboardInterrupt


def _in_parallel(
    tasks: Iterator[Task], executor: Callable[[], Executor], width: int, prove: bool, store: Store | None
) -> Iterator[Done]:
    from concurrent.futures import FIRST_COMPLETED, wait

    queue: deque[list[Done]] = deque()
    running: dict[Future[Data | SpecError], tuple[Task, list[Done], int]] = {}
    try:
        while True:
            while len(queue) < AHEAD * width and len(running) < 2 * width and (task := next(tasks, None)):
                queue.append([done] if (done := _known(task, store)) else [])
                if not done:
                    running[executor().submit(work, task.spec, prove)] = task, queue[-1], 1  # type: ignore[arg-type]
            if not queue:
                return
            for future in wait(running, None if not queue[0] else 0, FIRST_COMPLETED).done:
                task, slot, attempts = running.pop(future)
                if future.exception() and attempts < 3:  # a worker died, perhaps over another task
                    running[executor().submit(work, task.spec, prove)] = task, slot, attempts + 1  # type: ignore
                elif failure := future.exception():
                    message = f"its worker failed ({type(failure).__name__}: {failure}). Try it alone."
                    slot.append(Done(task, SpecError(message, Mark(task.file))))
                else:
                    slot.append(_finished(task, future.result(), store))
            while queue and queue[0]:
                yield queue.popleft()[0]
    except KeyboardInterrupt:
        yield from (slot[0] for slot in queue if slot)
        raise


@contextmanager
def _in_processes(jobs: int) -> Iterator[tuple[Callable[[], Executor], int]]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    pool: Any = None

    def executor() -> Executor:
        nonlocal pool
        if pool is None or pool._broken:
            context = multiprocessing.get_context("spawn")
            pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
        return pool

    try:
        yield executor, jobs
    finally:
        for worker in multiprocessing.active_children():
            worker.terminate()
        if pool:
            pool.shutdown(cancel_futures=True)


@contextmanager
def _on_cluster(address: str) -> Iterator[tuple[Callable[[], Executor], int]]:
    """Specs travel with their data inside them, so the workers need gmx but no shared files."""
    try:
        from distributed import Client
    except ImportError:
        raise SpecError("--cluster needs the extra [cluster]. Add it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise SpecError(f"cannot reach a Dask scheduler at {address}: {error}. Check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        except TimeoutError:
            raise SpecError(f"the scheduler at {address} has no workers. Start some with 'dask worker'.") from None
        executor = client.get_executor(pure=False)
        yield lambda: executor, max(sum(client.nthreads().values()), 2)
