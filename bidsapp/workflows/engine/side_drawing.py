"""An analysis goes on while other processes draw its figures, for matplotlib keeps to one core."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import drawings
from bidsapp.outputs.figures.drawings import Drawing
from bidsapp.settings.figure import Look
from bidsapp.system import threads
from bidsapp.workflows.engine import workers

Result = TypeVar("Result")
_MOST_PROCESSES = 3
_WAITING_EACH = 2  # beyond these, the analysis draws for itself: a figure may hold whole images


class SideDrawing:
    """Its processes start with the first figure. If one is killed, the figures are drawn here."""

    def __init__(self) -> None:
        self._size = min(threads.count() - 1, _MOST_PROCESSES)
        self._pool: Any = None
        self._waiting: dict[Future[dict[str, bytes]], tuple[Writer, Path, Drawing]] = {}

    @classmethod
    @contextmanager
    def opened(cls) -> Iterator["SideDrawing"]:
        side = cls()
        try:
            yield side
        finally:
            if side._pool:
                side._pool.shutdown(kill_workers=True)

    def during(self, work: Callable[[Writer], Result]) -> Callable[[Writer], Result]:
        """The same work. Its figures are all written by the time that it ends."""

        def do(out: Writer) -> Result:
            self._waiting.clear()
            with drawings.drawn_by(self._draw):
                result = work(out)
            for future in list(self._waiting):
                self._write(future)
            out.written.sort()
            return result

        return do

    def _draw(self, out: Writer, path: Path, drawing: Drawing) -> None:
        for future in [own for own in self._waiting if own.done()]:
            self._write(future)
        if len(self._waiting) < _WAITING_EACH * self._size:
            self._pool = self._pool or workers.new_pool(self._size)
            with suppress(BrokenExecutor):
                future = self._pool.submit(drawings.pictures_of, drawing, Look())
                self._waiting[future] = out, path, drawing
                return
        drawings.write_pictures(out, path, drawing, Look())

    def _write(self, future: Future[dict[str, bytes]]) -> None:
        out, path, drawing = self._waiting.pop(future)
        if future.exception():
            drawings.write_pictures(out, path, drawing, Look())
        else:
            drawings.write_formats(out, path, future.result())
