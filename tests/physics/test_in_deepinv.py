"""deepinv's own optimisers and training run on our physics unchanged."""

import deepinv as dinv
import pytest
import torch

from pnp_ops.physics import TransmissionNoise
from tests.helpers import dense, relative_error, small

pytestmark = pytest.mark.parametrize("kind", ["cone", "fan", "parallel"])


@pytest.mark.parametrize("name", ["PGD", "FISTA", "ADMM", "HQS"])
def test_optimisers_reach_the_tikhonov_solution(kind, name):
    physics = small(kind)
    x = torch.rand(1, 1, *physics.grid.shape)
    y, lipschitz = physics.A(x), float(physics.compute_sqnorm(x))
    weight, step = 0.2 * lipschitz, 1 / lipschitz
    model = getattr(dinv.optim, name)(
        data_fidelity=dinv.optim.L2(),
        prior=dinv.optim.Tikhonov(),
        lambda_reg=weight,
        stepsize=step,
        max_iter=120,
    )
    found = model(y, physics)
    if name == "HQS":  # it minimises with the prior's Moreau envelope, and returns the prox of that
        found, weight = found * (1 + step * weight), weight / (1 + step * weight)
    matrix = dense(physics)
    system = matrix.T @ matrix + weight * torch.eye(matrix.shape[1])
    wanted = torch.linalg.solve(system, matrix.T @ y.double().flatten())
    assert relative_error(found.flatten(), wanted) < 2e-3


@pytest.mark.parametrize("name", ["PGD", "HQS"])
def test_the_trainer_improves_an_unfolded_model(kind, name, tmp_path):
    physics = small(kind, normalize=True, noise_model=TransmissionNoise(1e6))
    images = torch.rand(4, 1, *physics.grid.shape)
    denoiser = dinv.models.DnCNN(1, 1, depth=2, nf=4, pretrained=None, dim=physics.grid.ndim)
    model = getattr(dinv.optim, name)(
        data_fidelity=dinv.optim.L2(),
        prior=dinv.optim.PnP(denoiser),
        sigma_denoiser=0.1,
        max_iter=2,
        unfold=True,
    )
    before = relative_error(model(physics.A(images), physics), images)
    dataset = dinv.datasets.TensorDataset(x=images, use_dict_output=True)
    dinv.Trainer(
        model=model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), 1e-2),
        train_dataloader=torch.utils.data.DataLoader(dataset, 2),
        non_blocking_transfers=False,
        online_measurements=True,
        epochs=10,
        device="cpu",
        save_path=str(tmp_path),
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert relative_error(model(physics.A(images), physics), images) < 0.9 * before
