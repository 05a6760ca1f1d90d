"""The threads that this process may use. Kernels release the GIL and share them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from bidsapp.system import resources

Item = TypeVar("Item")
Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def count() -> int:
    return _limit.get() or resources.cpus()


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    token = _limit.set(threads or resources.cpus())
    try:
        yield
    finally:
        _limit.reset(token)


def stream(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on the allowed threads: in order, and never far ahead of its reader."""
    threads = count()
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads, initializer=_limit.set, initargs=(threads,)) as pool:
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
