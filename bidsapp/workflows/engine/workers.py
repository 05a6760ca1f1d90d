"""Run the same work for many participants side by side, within the CPUs and memory allowed."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from bidsapp import messages
from bidsapp.errors import VoxtractError, explained
from bidsapp.messages import Message
from bidsapp.system import resources, threads
from bidsapp.system.runtime import collect_less, debugging, library_environment

Item = TypeVar("Item")
Result = TypeVar("Result")
_idle: ContextVar[list[Any] | None] = ContextVar("idle", default=None)


@contextmanager
def reused() -> Iterator[None]:
    """Within it, processes go on from one call of `side_by_side` to the next: each takes seconds
    to start."""
    lanes: list[Any] = []
    token = _idle.set(lanes)
    try:
        yield
    finally:
        _idle.reset(token)
        _shut_down(lanes)


def side_by_side(
    work: Callable[[Item], Result],
    items: Sequence[tuple[str, Item]],
    mb_each: float,
    mem_mb: int | None,
) -> Iterator[tuple[str, Result | VoxtractError]]:
    """Give each participant's ID with their result or failure, as each one ends."""
    room = int((mem_mb or resources.memory_mb()) // mb_each)
    lanes = max(1, min(threads.count(), len(items), room))
    if lanes > 1:
        ended = _in_processes(work, items, lanes)
    else:
        ended = ((who, _attempt(work, item, threads.count())) for who, item in items)
    for who, (outcome, collected) in ended:
        for message in collected:
            messages.send(replace(message, participant_id=message.participant_id or who))
        yield who, outcome


def new_pool(processes: int) -> Any:
    import loky

    return loky.ProcessPoolExecutor(
        processes, initializer=_end_with, initargs=(os.getpid(),), env=library_environment()
    )


def _attempt(work: Callable[[Any], Any], item: Any, thread_count: int) -> tuple[Any, list[Message]]:
    with messages.collecting(alone=True) as collected, threads.limited(thread_count):
        try:
            return work(item), collected
        except Exception as error:
            if debugging() and not isinstance(error, VoxtractError):
                raise
            return explained(error), collected


def _in_processes(
    work: Callable[[Any], Any], items: Sequence[tuple[str, Any]], lanes: int
) -> Iterator[tuple[str, tuple[Any, list[Message]]]]:
    """Each lane has a process of its own, so that one killed process fails one participant."""
    import loky

    idle, waiting = _idle.get(), list(reversed(items))
    free = [idle.pop() if idle else new_pool(1) for _ in range(lanes)]
    busy: dict[Future[Any], tuple[str, loky.ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and free:
                (who, item), lane = waiting.pop(), free.pop()
                busy[lane.submit(_attempt, work, item, threads.count() // lanes)] = who, lane
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                who, lane = busy.pop(future)
                killed = isinstance(future.exception(), loky.BrokenProcessPool)
                free.append(new_pool(1) if killed else lane)
                yield who, (_killed(), []) if killed else future.result()
    finally:
        for _, lane in busy.values():
            lane.shutdown(kill_workers=True)
        _shut_down(free) if idle is None else idle.extend(free)


def _shut_down(lanes: list[Any]) -> None:
    threads.each(lambda lane: lane.shutdown(), lanes)


def _killed() -> VoxtractError:
    return VoxtractError(
        "The process was killed, most often for lack of memory. "
        "Lower --nprocs or allow more memory, then run the same command again."
    )


def _end_with(parent: int) -> None:
    """A worker must not go on writing after its parent was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    collect_less()
