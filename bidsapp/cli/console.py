"""Show messages and progress on the terminal, or as plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from bidsapp import messages, progress
from bidsapp.messages import Message

_STYLES = {"warning": "yellow", "error": "bold red"}
_RESULTS = ("finding", "plan")  # printed on standard output
_UNSAID = ("step-skipped", "step-new")  # the record has them
_LOG_SECONDS = 10  # between the lines that stand in for a progress bar


class _Printer:
    """Prints each message once."""

    def __init__(self, console: Console) -> None:
        self._console, self._seen = console, set[Message]()
        self._others: dict[Message, list[str]] | None = None

    def show(self, message: Message) -> None:
        if message in self._seen or message.code in _UNSAID:
            return
        self._seen.add(message)
        if self._others is not None and message.participant_id and message.severity != "error":
            general = replace(message, participant_id=None)
            if general in self._others:
                self._others[general].append(message.participant_id)
                return
            self._others[general] = []
        self._print(message)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """What is said again of other participants takes one line, at the end."""
        before, others = self._others, dict[Message, list[str]]()
        self._others = others
        try:
            yield
        finally:
            self._others = before
            for message, who in others.items():
                if who:
                    self._print(replace(message, participant_id=messages.listed(sorted(who))))

    def _print(self, message: Message) -> None:
        if message.code in _RESULTS:
            print(message, flush=True)
        elif style := _STYLES.get(message.severity):
            self._console.print(Text.assemble((f"{message.severity}: ", style), str(message)))
        else:
            self._console.print(str(message), style="dim")


def time_left(elapsed_s: float, percent: float) -> str:
    """At the pace so far. Nothing while that is unknown, or at the end."""
    seconds = elapsed_s * (100 - percent) / percent if percent and elapsed_s >= 2 else 0
    if seconds < 3:
        return ""
    if seconds < 90:
        return f"about {5 * round(seconds / 5)} s left"
    return (
        f"about {seconds / 60:.0f} min left"
        if seconds < 5400
        else f"about {seconds / 3600:.1f} h left"
    )


@contextmanager
def showing(quiet: bool = False) -> Iterator[None]:
    """If `quiet`, only warnings and errors."""
    console = Console(stderr=True, soft_wrap=True, highlight=False, markup=False, emoji=False)
    printer = _Printer(console)

    @contextmanager
    def bar(title: str, total: float) -> Iterator[progress.Advance]:
        columns = (
            TextColumn("{task.description:<24}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}", style="dim"),
        )
        with printer.gathering(), Progress(*columns, console=console) as bars:
            task, logged = bars.add_task(title, total=total, left=""), time.monotonic()

            def advance(done: float) -> None:
                nonlocal logged
                bars.advance(task, done)
                [state] = bars.tasks
                bars.update(task, left=(left := time_left(state.elapsed or 0, state.percentage)))
                if not console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                    console.print(f"{title}: {state.percentage:.0f} %{left and ', '}{left}")
                    logged = time.monotonic()

            yield advance
            bars.update(task, completed=total, left="")

    def show(message: Message) -> None:
        if not quiet or message.severity != "info":
            printer.show(message)

    with messages.listening(show), nullcontext() if quiet else progress.shown_by(bar):
        yield
