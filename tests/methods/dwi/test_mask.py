import numpy as np

from bidsapp.core.image import Grid, Image
from bidsapp.methods.dwi.mask import brain_mask

GRID = Grid.spanning(np.full(3, -90.0), np.full(3, 90.0), 3.0)


def test_the_mask_keeps_a_dark_deep_brain_and_its_ventricle_and_drops_the_scalp():
    radius = np.linalg.norm(GRID.centres(), axis=-1)
    coil = 0.3 + 0.7 * np.minimum(radius / 65, 1) ** 2
    parts = [radius < 12, radius < 65, (radius > 74) & (radius < 80)]
    rng = np.random.default_rng(0)

    def image(levels):
        signal = coil * np.select(parts, levels)
        return Image(np.hypot(signal + rng.normal(0, 4, GRID.shape), 4), GRID.affine)

    mask = brain_mask(image([2000, 800, 500]), image([0, 100, 25])).data
    assert mask[radius < 62].all()
    assert not mask[radius > 70].any()


def test_an_empty_image_has_an_empty_mask():
    empty = Image(np.zeros(GRID.shape, np.float32), GRID.affine)
    assert not brain_mask(empty, empty).data.any()
