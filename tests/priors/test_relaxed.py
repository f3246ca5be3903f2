import deepinv as dinv
import pytest
import torch

from pnp_ops.data import random_part
from pnp_ops.data._simulation import coarsened
from pnp_ops.evaluation import psnr
from pnp_ops.geometry import Grid
from pnp_ops.priors import DenoiserPrior, LPTPrior
from tests.helpers import relative_error


def test_prox_is_the_relaxed_network():
    prior, x = LPTPrior(lambda x, k: x.flip(-1) + k), torch.rand(1, 1, 4, 4)
    assert relative_error(prior.prox(x, 3, gamma=0.25), (x + 0.25 * (x.flip(-1) + 3)) / 1.25) < 1e-6


def test_deepinv_passes_the_step_and_gamma():
    steps = []
    prior = LPTPrior(lambda x, k: steps.append(k) or torch.ones_like(x))
    model = dinv.optim.PGD(dinv.optim.L2(), prior, lambda_reg=3.0, g_param=[0, 1, 2], max_iter=3)
    x = model(torch.zeros(1, 1, 2, 2), dinv.physics.Denoising())
    assert steps == [0, 1, 2]
    assert x.flatten().tolist() == [0.75] * 4


@pytest.mark.parametrize("optimiser", [dinv.optim.PGD, dinv.optim.FISTA])
@pytest.mark.parametrize(("kind", "level"), [(LPTPrior, list(range(60))), (DenoiserPrior, 0.1)])
def test_shipped_priors_drop_into_deepinvs_own_optimisers_and_physics(optimiser, kind, level):
    truth = coarsened(random_part(Grid((128, 128)), 1, attenuation=1))
    physics = dinv.physics.Tomography(14, 64, normalize=True)
    y = physics.A(truth)
    start = physics.A_dagger(y, fbp=True)

    def score(prior):
        model = optimiser(dinv.optim.L2(), prior, lambda_reg=0.05, g_param=level, max_iter=60)
        return psnr(model(y, physics, init=(start, start)), truth)

    assert score(kind.pretrained("ct")) > score(None) + 1
