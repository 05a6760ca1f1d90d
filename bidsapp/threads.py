"""The threads that this process may use. Kernels release the GIL and share them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_limit: int | None = None


def allowed_cpus() -> int:
    """What this job may use: its affinity, Slurm's grant and the container's quota."""
    limits = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(round(int(quota) / int(period)))
    return max(1, min(limits))


def count() -> int:
    return _limit or allowed_cpus()


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    global _limit
    before, _limit = _limit, threads
    try:
        yield
    finally:
        _limit = before


def stream(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on the allowed threads: in order, and never far ahead of its reader."""
    threads = count()
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    return list(stream(work, items))


def in_chunks(work: Callable[[slice], object], size: int, chunk: int) -> None:
    """Call `work` on slices that cover `size` items. The slices do not depend on the threads."""
    if size <= chunk:
        work(slice(0, size))
    else:
        each(work, (slice(at, min(at + chunk, size)) for at in range(0, size, chunk)))
