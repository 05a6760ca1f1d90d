"""Read back what earlier steps wrote."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from bidsapp.core.image import Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import Acquisition, read_run
from bidsapp.inputs.files import read_json
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.settings.options import as_text


def preprocessed_run(files: ScanFiles) -> Run:
    return Run.beside(files.preprocessed)


def read_preprocessed(files: ScanFiles) -> Acquisition:
    return read_run(preprocessed_run(files))


def read_maps(files: ScanFiles, params: Iterable[str]) -> list[Image]:
    """Native maps, with NaN outside the brain."""
    mask = read_mask(files.mask)
    maps = {param: read_image(files.native(param)) for param in params}
    for param, image in maps.items():
        if not image.grid.same_as(mask.grid):
            raise BadDataError(
                f"{files.native(param)} is not on the grid of its brain mask. "
                "Run the participant level again."
            )
    return [image.inside(mask.data) for image in maps.values()]


def origin_of(files: ScanFiles) -> Path:
    """The sidecar that says what the scan came from. For precomputed maps, it is the mask's."""
    return sidecar_of(files.mask if is_from_maps(files) else files.preprocessed)


def is_from_maps(files: ScanFiles) -> bool:
    return not sidecar_of(files.preprocessed).exists() and "SourceHashes" in read_json(
        sidecar_of(files.mask)
    )


def sidecars(files: ScanFiles) -> list[Path]:
    """Those that say how the scan was processed."""
    return [origin_of(files), sidecar_of(files.native("fa")), sidecar_of(files.to_standard)]


def methods_of(scans: Iterable[ScanFiles]) -> str:
    """What was done to these scans, from their sidecars, and to how many where they differ."""
    return " ".join(filter(None, map(_methods_in, zip(*map(sidecars, scans), strict=True))))


def tracking_of(scans: Iterable[ScanFiles]) -> str:
    """Likewise, how their bundles were found."""
    return _methods_in([sidecar_of(files.bundle_stats) for files in scans])


def _methods_in(paths: Sequence[Path]) -> str:
    return merged([read_json(path).get("Methods", "") for path in paths])


def merged(paragraphs: Sequence[str]) -> str:
    """Each sentence of the scans' paragraphs once, in its place, with its count if some lack it."""
    order, counts = list[str](), Counter[str]()
    for paragraph, count in Counter(filter(None, paragraphs)).items():
        place = 0
        for sentence in dict.fromkeys(re.split(r"(?<=\.) (?=[A-Z])", paragraph)):
            if sentence not in order:
                order.insert(place, sentence)
            place = order.index(sentence) + 1
            counts[sentence] += count
    total = len(paragraphs)
    return " ".join(
        one if counts[one] == total else f"{one[:-1]}, in {counts[one]} of {total} scans."
        for one in order
    )


def corrections_of(files: ScanFiles) -> str:
    """Those that were applied."""
    return " ".join(read_json(origin_of(files)).get("Corrections", ())) or "none"


def settings_of(files: ScanFiles) -> str:
    """The scan's settings, as flags."""
    parameters = (read_json(path).get("Parameters", {}) for path in sidecars(files))
    return (
        " ".join(
            f"--{name.replace('_', '-')} {as_text(value)}"
            for some in parameters
            for name, value in some.items()
        )
        or "precomputed maps"
    )
