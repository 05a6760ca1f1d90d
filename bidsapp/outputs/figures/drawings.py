"""A figure as files for a paper: SVG and PNG, its caption, its numbers, and its recipe."""

import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import recipes
from bidsapp.outputs.figures.styles import drawable, looking
from bidsapp.settings.figure import Look

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

DPI = 300
_MOST_MARKS = 3000  # in a vector file; more dots than that are drawn as pixels
_PAD_INCHES = 0.03
Numbers = tuple[Sequence[str], Iterable[Sequence[Any]]]  # the columns, and the rows


@dataclass(frozen=True, eq=False)
class Drawing:
    """A call of one of this package's functions. `notes` are for whoever draws it again."""

    drawer: Callable[..., "Figure"]
    arguments: Sequence[Any]
    keywords: dict[str, Any]
    notes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, drawer: Callable[..., "Figure"], *arguments: Any, **keywords: Any) -> "Drawing":
        return cls(drawer, arguments, keywords)

    @classmethod
    def read(cls, path: Path) -> "Drawing":
        return cls(*recipes.read(path))


def recipe_of(picture: Path) -> Path:
    return picture.parent / recipes.FOLDER / f"{picture.stem}.npz"


Draw = Callable[[Writer, Path, Drawing], None]
_draw: ContextVar[Draw] = ContextVar("draw")


@contextmanager
def drawn_by(draw: Draw) -> Iterator[None]:
    """Within it, `write_figure` leaves the pictures to `draw`, which may write them later."""
    token = _draw.set(draw)
    try:
        yield
    finally:
        _draw.reset(token)


def write_figure(out: Writer, path: Path, drawing: Drawing, caption: str, numbers: Numbers) -> None:
    """`path` is that of the PNG."""
    _draw.get(partial(write_pictures, look=Look()))(out, path, drawing)
    out.file(path.with_suffix(".txt"), f"{caption}\n")
    out.lines(path.with_suffix(".tsv"), *numbers)
    content = [drawing.drawer, list(drawing.arguments), drawing.keywords, drawing.notes]
    recipes.write(out, recipe_of(path), content)


def write_pictures(out: Writer, path: Path, drawing: Drawing, look: Look) -> None:
    write_formats(out, path, pictures_of(drawing, look))


def write_formats(out: Writer, path: Path, pictures: dict[str, bytes]) -> None:
    for kind, content in pictures.items():
        out.file(path.with_suffix(f".{kind}"), content)


def pictures_of(drawing: Drawing, look: Look) -> dict[str, bytes]:
    """By format."""
    import matplotlib as mpl  # slow to import, and a rerun never needs it
    from matplotlib.transforms import Bbox

    same_each_time = {"svg.hashsalt": "voxtract", "svg.fonttype": "none", "pdf.fonttype": 42}
    with looking(look), mpl.rc_context(same_each_time):  # type: ignore[arg-type]
        figure = drawing.drawer(*drawing.arguments, **drawing.keywords)
        _finish(figure, look)
        box = Bbox.union([figure.get_tightbbox().padded(_PAD_INCHES), figure.bbox_inches])
        kinds = sorted(look.formats, key="pdf".__eq__)
        return {kind: _scaled(figure, box, kind, look.width / 25.4) for kind in kinds}


def _shrink(figure: "Figure", box: "Bbox", scale: float) -> "Bbox":
    """A PDF states no scale, so the figure itself is made smaller, with its text and lines."""
    from matplotlib.collections import Collection, PathCollection
    from matplotlib.lines import Line2D
    from matplotlib.text import Text
    from matplotlib.transforms import Bbox

    for own in set(figure.findobj()):
        if isinstance(own, Text):
            own.set_fontsize(scale * float(own.get_fontsize()))
        elif isinstance(own, Line2D):
            own.set(linewidth=scale * own.get_linewidth(), markersize=scale * own.get_markersize())
        elif isinstance(own, Collection):
            own.set_linewidth((scale * np.array(own.get_linewidth())).tolist())
            if isinstance(own, PathCollection):
                own.set_sizes(scale**2 * own.get_sizes())
    figure.set_size_inches(*(scale * figure.get_size_inches()))
    return Bbox(scale * box.get_points())


def _finish(figure: "Figure", look: Look) -> None:
    from matplotlib.collections import PathCollection

    if look.height:
        figure.set_figheight(look.height / 25.4 / look.shrinking)
    if look.title:
        figure.text(
            0.5, 1.01, drawable(look.title, 200), ha="center", va="bottom", parse_math=False
        )
    for axes in figure.axes:
        dots = [own for own in axes.collections if isinstance(own, PathCollection)]
        if sum(np.shape(own.get_offsets())[0] for own in dots) > _MOST_MARKS:
            for own in dots:
                own.set_rasterized(True)


def _scaled(figure: "Figure", box: "Bbox", kind: str, width_inches: float) -> bytes:
    """The `box` holds whatever juts out of the figure, and comes to exactly that width."""
    file, scale = io.BytesIO(), width_inches / box.width
    if kind == "pdf":
        box = _shrink(figure, box, scale)
    if kind == "png":
        dpi = (round(DPI * width_inches) + 0.01) / box.width
        figure.savefig(
            file,
            format=kind,
            dpi=dpi,
            bbox_inches=box,
            pil_kwargs={"compress_level": 1, "dpi": (DPI, DPI)},
        )
        return file.getvalue()
    undated = {"Date" if kind == "svg" else "CreationDate": None}
    figure.savefig(file, format=kind, dpi=DPI * scale, bbox_inches=box, metadata=undated)
    if kind == "pdf":
        return file.getvalue()
    size = f'width="{25.4 * width_inches:.1f}mm" height="{25.4 * scale * box.height:.1f}mm"'
    text = re.sub(r'width="[\d.]+pt" height="[\d.]+pt"', size, file.getvalue().decode(), count=1)
    return text.replace("'DejaVu Sans'", "'DejaVu Sans', Arial, sans-serif").encode()
