import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from pnp_ops.evaluation import data_fidelity, psnr, ssim
from tests.helpers import noise_for, small


def test_signed_errors_do_not_cancel():
    truth = torch.linspace(0, 10, 64).reshape(8, 8)
    checkerboard = (-1.0) ** (torch.arange(8)[:, None] + torch.arange(8))
    assert psnr(truth + checkerboard, truth) == pytest.approx(20)  # an RMS of 1 in a range of 10


def test_scores_are_scikit_images_for_each_slice():
    truth = torch.rand(3, 24, 30) * torch.tensor([0.01, 0.05, 0.0])[:, None, None]
    x = truth + 0.003 * torch.randn_like(truth)
    pairs = [
        (t.numpy(), found.numpy(), float(t.max() - t.min()))
        for t, found in zip(truth[:2], x[:2], strict=True)
    ]
    options = {"gaussian_weights": True, "use_sample_covariance": False}
    assert psnr(x, truth) == pytest.approx(
        np.mean([peak_signal_noise_ratio(t, f, data_range=r) for t, f, r in pairs])
    )
    wanted = np.mean([structural_similarity(t, f, data_range=r, **options) for t, f, r in pairs])
    assert ssim(x, truth) == pytest.approx(wanted, abs=1e-4)


def test_data_fidelity_is_half_the_mean_square():
    physics = small("fan")
    x = noise_for(physics)[0]
    assert data_fidelity(x, physics.A(x) + 3, physics) == pytest.approx(4.5)
