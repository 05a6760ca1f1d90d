"""What was dropped, guessed, skipped or doubted, on its way to the log, report and database."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Message:
    severity: str  # info, warning or error
    code: str
    text: str
    participant_id: str | None = None

    def __str__(self) -> str:
        who = self.participant_id
        return self.text if not who or self.text.startswith(who) else f"{who}: {self.text}"


class RunNote(Message):
    """About the running itself, such as a step that was skipped. Reports and stamps omit it."""


Listener = Callable[[Message], None]
_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(listener: Listener, alone: bool = False) -> Iterator[None]:
    """Pass this thread's messages to `listener`; with `alone`, to no outer listener."""
    token = _listeners.set((listener,) if alone else (*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def collecting(alone: bool = False) -> Iterator[list[Message]]:
    """As `listening`, into the list that it gives."""
    collected: list[Message] = []
    with listening(collected.append, alone):
        yield collected


def naming(session_id: str) -> AbstractContextManager[None]:
    """Within it, each warning says which session it is about."""
    outer = _listeners.get()

    def pass_on(message: Message) -> None:
        if message.severity == "warning" and session_id not in message.text:
            message = replace(message, text=f"{session_id}: {message.text}")
        for listener in outer:
            listener(message)

    return listening(pass_on, alone=True)


def muted() -> AbstractContextManager[None]:
    return listening(lambda message: None, alone=True)


def send(message: Message) -> None:
    for listener in _listeners.get():
        listener(message)


def inform(code: str, text: str, participant_id: str | None = None) -> None:
    send(Message("info", code, text, participant_id))


def warn(code: str, text: str, participant_id: str | None = None) -> None:
    send(Message("warning", code, text, participant_id))


def note(code: str, text: str, severity: str = "info") -> None:
    send(RunNote(severity, code, text))


def lasting(collected: Iterable[Message]) -> list[Message]:
    """Each message about the data, once."""
    return [message for message in dict.fromkeys(collected) if not isinstance(message, RunNote)]


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def volumes(indices: Sequence[int]) -> str:
    plural = "s" if len(indices) > 1 else ""
    return f"volume{plural} {listed(list(map(str, indices)), 5)} (counted from 0)"
