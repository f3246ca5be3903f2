"""Adam in the eigenbasis of each layer's gradients: SOAP (Vyas et al., 2024)."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

_BETAS = (0.95, 0.99)
_REFRESH = 20  # steps between updates of the bases


def _rotated(tensor: Tensor, bases: Sequence[Tensor]) -> Tensor:
    """Applies one matrix along each axis: every product moves its axis to the end."""
    shape = tensor.shape
    for basis in bases:
        tensor = tensor.reshape(len(basis), -1).T @ basis
    return tensor.reshape(shape)


class Soap(torch.optim.Optimizer):
    """A convolution's outputs, inputs and taps each get a basis in which its gradients are
    uncorrelated. Neighbouring pixels and channels are alike, which is what slows plain Adam.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 1e-3})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(parameter.grad, self.state[parameter])
                    parameter.sub_(direction.view(parameter.shape), alpha=group["lr"])

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
        gradient = (gradient.flatten(2) if gradient.ndim > 2 else gradient).contiguous()
        axes = range(gradient.ndim)
        if not state:
            state.update(step=torch.zeros(()), mean=0 * gradient, square=0 * gradient)
            for axis, n in enumerate(gradient.shape):
                state[f"covariance{axis}"] = gradient.new_zeros(n, n)
                state[f"basis{axis}"] = torch.eye(n).to(gradient)
        step = int(state["step"].add_(1))
        bases = [state[f"basis{axis}"] for axis in axes]
        state["mean"].lerp_(gradient, 1 - _BETAS[0])
        state["square"].lerp_(_rotated(gradient, bases).square_(), 1 - _BETAS[1])
        spread = (state["square"] / (1 - _BETAS[1] ** step)).sqrt_().add_(1e-12)
        # In a basis that has just turned, an old spread can be far too small.
        ratio = (
            _rotated(state["mean"], bases).div_(spread).div_(1 - _BETAS[0] ** step).clamp_(-2, 2)
        )
        direction = _rotated(ratio, [basis.T for basis in bases])

        for axis, basis in enumerate(bases):
            rows = gradient.movedim(axis, 0).reshape(len(basis), -1)
            covariance = state[f"covariance{axis}"].addmm_(rows, rows.T, beta=_BETAS[1])
            if step == 1 or step % _REFRESH == 0:
                vectors = torch.linalg.eigh(covariance.double())[1].to(basis)
                overlap = (basis.T @ vectors).square()
                state["square"] = (
                    (state["square"].movedim(axis, -1) @ overlap).movedim(-1, axis).contiguous()
                )
                basis.copy_(vectors)
        return direction
