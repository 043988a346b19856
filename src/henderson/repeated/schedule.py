"""Hand the chunks to threads or to a cluster, a few at a time, and show how far they have got."""

from __future__ import annotations

import collections
import functools
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from henderson.errors import InputError
from henderson.repeated.job import Chunk, Job, Raw
from henderson.repeated.responses import Responses
from henderson.runtime.progress import SECONDS_BEFORE_A_BAR, watched

if TYPE_CHECKING:
    from distributed import Client

Task = TypeVar("Task")
Answer = TypeVar("Answer")

MOST_THREADS = 16
# So many tasks are kept ahead of each of a cluster's threads, which then never wait for the next.
TASKS_A_THREAD = 4


def _in_order(submit: Callable[[Task], Any], tasks: Iterable[Task], ahead: int) -> Iterator[Any]:
    """The results of futures, of which no more than `ahead` exist at a time."""
    pending: collections.deque[Any] = collections.deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """One for each core that this process may use."""
    return min(_cores(), MOST_THREADS)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def on_threads(fn: Callable[[Task], Answer], tasks: Sequence[Task]) -> Iterator[Answer]:
    """`fn` of each task, with a thread for each core. Meanwhile BLAS keeps to one thread's share of them."""
    threads = min(thread_count(), len(tasks))
    if threads <= 1:
        yield from map(fn, tasks)
        return
    blas = _blas()
    share = min([_cores() // threads, *(library["num_threads"] for library in blas.info())])
    with blas.limit(limits=max(share, 1)), ThreadPoolExecutor(threads) as pool:
        yield from _in_order(lambda task: pool.submit(fn, task), tasks, 2 * threads)


@dataclass(frozen=True)
class _Sealed:
    """Dask looks into tuples and lists for tasks, and would rebuild ours."""

    fn: Callable[..., Any]
    argument: object


def _call(sealed: _Sealed, job: Job, raw: Raw | None) -> Any:
    return sealed.fn(job, raw, sealed.argument)


class Cluster:
    """The workers of a Dask `client`, which have the `job`.

    The job and each chunk are tasks, never scattered data, so what a lost worker held is made again.
    """

    def __init__(self, client: Client, job: Job) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        if not isinstance(job.device, str | None):
            raise InputError(
                "With a client, device must be the name of a platform on the workers, such as 'gpu'."
            )
        self.client = client
        self._job = client.submit(lambda: job, key=f"design-{uuid.uuid4().hex}")

    @property
    def running(self) -> bool:
        """Whether the client has not been closed."""
        return self.client.status == "running"

    def map(self, fn: Callable[..., Answer], tasks: Iterable[tuple[Raw | None, object]]) -> Iterator[Answer]:
        """`fn(job, columns, argument)` for each task. Columns of a Dask array never leave the cluster."""
        import dask

        def sent(columns: object) -> object:
            if dask.is_dask_collection(columns):
                return self.client.compute(columns)
            return columns if columns is None or sparse.issparse(columns) else np.asanyarray(columns)

        def submit(task: tuple[Raw | None, object]) -> Any:
            raw, argument = task
            return self.client.submit(
                _call, _Sealed(fn, argument), self._job, raw and [sent(each) for each in raw], pure=False
            )

        return _in_order(submit, tasks, TASKS_A_THREAD * max(1, sum(self.client.nthreads().values())))


def fit_chunks(
    job: Job, responses: Responses, size: int, cluster: Cluster | None, progress: bool | None
) -> Iterator[tuple[slice, Chunk]]:
    """Each run of `size` columns, with its fits."""
    m = len(responses.names)
    slices = [slice(start, min(start + size, m)) for start in range(0, m, size)]
    if cluster is None:
        chunks = on_threads(lambda part: job.fit(responses.columns(part), responses.names[part]), slices)
    else:
        chunks = cluster.map(
            type(job).fit, ((responses.columns(part), responses.names[part]) for part in slices)
        )
    if not (progress or (progress is None and len(slices) > 1 and watched())):
        yield from zip(slices, chunks, strict=True)
        return
    from tqdm.auto import tqdm

    with tqdm(total=m, unit=" fits", delay=0 if progress else SECONDS_BEFORE_A_BAR) as bar:
        for part, chunk in zip(slices, chunks, strict=True):
            yield part, chunk
            bar.update(part.stop - part.start)
