import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from dipy.denoise.localpca import mppca

from bidsapp.methods.dwi import denoise, gibbs


def few_components(sigma):
    """Thirty volumes of three patterns, clean and with noise."""
    rng = np.random.default_rng(0)
    clean = np.einsum(
        "vk,kxyz->vxyz", rng.uniform(0, 1, (30, 3)), rng.uniform(100, 300, (3, 14, 15, 13))
    )
    return clean, (clean + rng.normal(0, sigma, clean.shape)).astype(np.float32)


def test_denoising_every_patch_matches_dipy():
    _, noisy = few_components(10)
    theirs = mppca(np.moveaxis(noisy, 0, -1).astype(float), patch_radius=2)
    denoise.denoise(noisy, np.ones(noisy.shape[1:], bool), stride=1)
    np.testing.assert_allclose(np.moveaxis(noisy, 0, -1), theirs, rtol=1e-3)


def test_denoising_finds_the_planted_noise_and_removes_most_of_it():
    clean, noisy = few_components(10)
    everywhere = np.ones(noisy.shape[1:], bool)
    assert denoise.noise_level(noisy, everywhere) == pytest.approx(10, rel=0.1)
    denoise.denoise(noisy, everywhere)
    assert (noisy - clean).std() < 4.5


@pytest.mark.parametrize("size", [48, 45])
def test_most_ringing_is_removed(size):
    """A square that was sampled at an eighth of its frequencies. DIPY's variant of the method
    blurs more, and is as far from MRtrix3's; the system tests compare with that one closely."""
    fine = np.zeros((8 * size, 8 * size))
    fine[100:260, 120:270] = 100
    kept = np.fft.fftfreq(size, 1 / size).round().astype(int)
    ringing = np.fft.ifft2(np.fft.fft2(fine)[np.ix_(kept, kept)]).real / 64 + 20
    ours = ringing[None, :, :, None].astype(np.float32)
    gibbs.unring(ours, slice_axis=2)
    ours, inside = ours[0, :, :, 0], np.s_[16:30, 18:31]
    assert ours[inside].std() < ringing[inside].std() / 3
    assert (ours - gibbs_removal(ringing, inplace=False)).std() < (ours - ringing).std() / 3
