"""Read back the images that earlier steps wrote."""

from collections.abc import Iterable

from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import Acquisition, read_run
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.outputs.derivatives.names import ScanFiles


def preprocessed_run(files: ScanFiles) -> Run:
    return Run.beside(files.preprocessed)


def read_preprocessed(files: ScanFiles) -> Acquisition:
    return read_run(preprocessed_run(files))


def read_maps(files: ScanFiles, metrics: Iterable[Metric]) -> list[Image]:
    """Native maps, with NaN outside the brain."""
    mask = read_mask(files.mask)
    maps = [(metric, read_image(files.native(metric))) for metric in metrics]
    for metric, image in maps:
        if not image.grid.same_as(mask.grid):
            raise BadDataError(
                f"{files.native(metric)} is not on the grid of its brain mask. "
                "Run the participant level again."
            )
    return [image.inside(mask.data) for _, image in maps]
