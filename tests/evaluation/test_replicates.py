import pytest
import torch

from pnp_ops.evaluation import bias_and_deviation, lesion_recovery, multiscale_errors

TRUTH = torch.full((1, 1, 16, 32, 32), 2.0)


def noisy(replicates, deviation):
    return TRUTH + deviation * torch.randn(replicates, *TRUTH.shape[1:])


def test_bias_and_deviation_are_told_apart_even_with_few_replicates():
    region = torch.zeros(TRUTH.shape, dtype=torch.bool)
    region[..., :16] = True
    images = noisy(3, 0.6) + 0.2 * region
    assert bias_and_deviation(images, TRUTH, region) == pytest.approx((0.1, 0.3), abs=0.01)
    assert bias_and_deviation(images, TRUTH, ~region).bias < 0.03
    assert lesion_recovery(images, TRUTH, region) == pytest.approx((1.1, 0.3), abs=0.01)


def test_a_checkerboard_is_all_in_the_finest_level_and_an_offset_in_the_rest():
    board = (-1.0) ** sum(torch.meshgrid(*map(torch.arange, TRUTH.shape[2:]), indexing="ij"))
    levels = multiscale_errors((TRUTH + board + 0.5).expand(2, -1, -1, -1, -1), TRUTH)
    assert [level.bias for level in levels] == pytest.approx([0.5, 0, 0, 0, 0.25], abs=1e-6)


def test_white_noise_spreads_over_the_levels_by_their_size():
    levels = multiscale_errors(noisy(20, 2.0), TRUTH, levels=2)
    assert [level.deviation**2 for level in levels] == pytest.approx(
        [7 / 8, 7 / 64, 1 / 64], rel=0.05
    )


def test_one_replicate_is_refused():
    with pytest.raises(ValueError, match="at least 2"):
        bias_and_deviation(TRUTH, TRUTH)
