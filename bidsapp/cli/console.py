"""Show messages and progress on the terminal, or as plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from bidsapp import messages, progress
from bidsapp.messages import Message

_STYLES = {"warning": "yellow", "error": "bold red"}
_RESULTS = ("finding", "plan")  # printed on standard output
_LOG_SECONDS = 10  # between the lines that stand in for a progress bar


@contextmanager
def showing() -> Iterator[None]:
    console = Console(stderr=True, soft_wrap=True, highlight=False, markup=False, emoji=False)
    seen: set[Message] = set()

    def show(message: Message) -> None:
        if message in seen or message.code == "step-skipped":
            return
        seen.add(message)
        if message.code in _RESULTS:
            print(message, flush=True)
        elif style := _STYLES.get(message.severity):
            console.print(Text.assemble((f"{message.severity}: ", style), str(message)))
        else:
            console.print(str(message), style="dim")

    @contextmanager
    def bar(title: str, total: float) -> Iterator[progress.Advance]:
        columns = (
            TextColumn("{task.description:<24}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        )
        with Progress(*columns, console=console) as bars:
            task, logged = bars.add_task(title, total=total), time.monotonic()

            def advance(done: float) -> None:
                nonlocal logged
                bars.advance(task, done)
                if not console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                    console.print(f"{title}: {bars.tasks[0].percentage:.0f} %")
                    logged = time.monotonic()

            yield advance
            bars.update(task, completed=total)

    with messages.listening(show), progress.shown_by(bar):
        yield
