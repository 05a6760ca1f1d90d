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
_LOG_SECONDS = 10  # between the lines that stand in for a progress bar


class _Printer:
    """Prints each message once."""

    def __init__(self, console: Console) -> None:
        self._console, self._seen = console, set[Message]()
        self._others: dict[Message, list[str]] | None = None

    def show(self, message: Message) -> None:
        if message in self._seen or message.code == "step-skipped":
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
                    self._print(replace(message, participant_id=", ".join(sorted(who))))

    def _print(self, message: Message) -> None:
        if message.code in _RESULTS:
            print(message, flush=True)
        elif style := _STYLES.get(message.severity):
            self._console.print(Text.assemble((f"{message.severity}: ", style), str(message)))
        else:
            self._console.print(str(message), style="dim")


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
        )
        with printer.gathering(), Progress(*columns, console=console) as bars:
            task, logged = bars.add_task(title, total=total), time.monotonic()

            def advance(done: float) -> None:
                nonlocal logged
                bars.advance(task, done)
                if not console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                    console.print(f"{title}: {bars.tasks[0].percentage:.0f} %")
                    logged = time.monotonic()

            yield advance
            bars.update(task, completed=total)

    def show(message: Message) -> None:
        if not quiet or message.severity != "info":
            printer.show(message)

    with messages.listening(show), nullcontext() if quiet else progress.shown_by(bar):
        yield
