from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from pnp_ops._checks import require_count, require_positive
from pnp_ops.algorithms._base import Iterative, Run
from pnp_ops.algorithms._proximal_gradient import ProximalGradient, Settings
from pnp_ops.algorithms._scales import intensity, lipschitz, noise_level, per_item
from pnp_ops.priors import DenoiserPrior, LPTPrior
from pnp_ops.priors._relaxed import RelaxedPrior

_GAMMA_RANGE = (0.002, 0.5)  # below it progress is too slow; above it the data hardly count


class _PlugAndPlay(Iterative):
    _prior_type: ClassVar[type[RelaxedPrior]]
    _gamma_per_noise: ClassVar[float]

    def __init__(
        self,
        prior: RelaxedPrior | None = None,
        strength: float = 1.0,
        *,
        gamma: float | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        max_inertia: float = 0.9,
        nonnegative: bool = True,
        network_every: int = 10,
        guard: bool = True,
        long_object: bool | None = None,
    ) -> None:
        super().__init__(max_iter, tol, long_object)
        self.prior = self._prior_type.pretrained("ct") if prior is None else prior
        if not isinstance(self.prior, self._prior_type):
            wanted = self._prior_type.__name__
            raise TypeError(
                f"{type(self).__name__} takes a {wanted}, not a {type(prior).__name__}. "
                f"Wrap a network as {wanted}(network)."
            )
        if not 0 <= max_inertia <= 1:
            raise ValueError(f"max_inertia must be between 0 and 1, not {max_inertia}.")
        self.strength = require_positive(strength, "strength")
        self.gamma = gamma if gamma is None else require_positive(gamma, "gamma")
        every = require_count(network_every, "network_every")
        self._settings = Settings(max_inertia, nonnegative, every, guard)

    def _level(self, start: Tensor) -> Callable[[int], Any]:
        """What the network is told at each iteration."""
        raise NotImplementedError

    def _begin(self, y: Tensor, physics: LinearPhysics, start: Tensor) -> Run:
        squared_norm = lipschitz(physics, start)
        if self.gamma is None:
            noise = noise_level(y) / (squared_norm**0.5 * intensity(start))
            gamma = (self._gamma_per_noise * noise).clamp(*_GAMMA_RANGE)
        else:
            gamma = torch.full((len(y),), self.gamma, dtype=start.dtype, device=start.device)
        gamma = per_item(self.strength * gamma, start)
        return ProximalGradient(
            y, start, self.prior, self._level(start), 1 / squared_norm, gamma, self._settings
        )


class LPT(_PlugAndPlay):
    """Learned Proximal Trajectory (Vo, Escoda, Vienne and Decencière, 2024), in 2D and 3D.

    From filtered back-projection, with ``τ = 1 / |A|²`` and FISTA's inertia ``q``::

        h = x - τ Aᵀ(A x - y)
        z' = (h + γ D(h, k)) / (1 + γ)
        x' = z' + q (z' - z)

    Args:
        prior: By default ``LPTPrior.pretrained("ct")``.
        strength: Multiplies γ. Higher trusts the network more and the data less.
        gamma: γ, which has no unit. By default it follows the noise found in ``y``.
        max_iter: The most iterations to run.
        tol: Stop when ``|x' - x| / |x₀|`` stays below this from one call of the network to the
            next; 0 never stops.
        max_inertia: Cap on ``q``.
        nonnegative: Whether to keep ``z ≥ 0``. The result is then ``z`` rather than ``x``.
        network_every: ``D`` is called at every so many iterations, and held in between.
        guard: If the steps start to grow, go back to the steadiest estimate, halve γ and ``q``,
            and give a ``DivergenceWarning``. The fourth time, stop there.
        long_object: As for :class:`TV`.
    """

    _prior_type = LPTPrior
    _gamma_per_noise = 1.3

    @classmethod
    def as_published(cls, prior: LPTPrior | None = None, **options: Any) -> Self:
        """The paper's Algorithm 1 to the letter, with its walnut settings unless overridden."""
        paper: dict[str, Any] = {
            "gamma": 0.01,
            "max_iter": 500,
            "max_inertia": 1.0,
            "nonnegative": False,
            "network_every": 1,
            "guard": False,
            "long_object": False,
        }
        return cls(prior, **(paper | options))

    def _level(self, start: Tensor) -> Callable[[int], int]:
        return lambda iteration: iteration


class PnP(_PlugAndPlay):
    """Relaxed plug-and-play PGD: the iteration of :class:`LPT` with a Gaussian denoiser as ``D``.

    Args:
        prior: By default ``DenoiserPrior.pretrained("ct")``.
        strength: Multiplies γ.
        sigma: The denoiser's noise level, as a fraction of the image's typical intensity.
        **options: As for :class:`LPT`.
    """

    _prior_type = DenoiserPrior
    _gamma_per_noise = 1.3

    def __init__(
        self,
        prior: DenoiserPrior | None = None,
        strength: float = 1.0,
        *,
        sigma: float = 0.08,
        **options: Any,
    ) -> None:
        super().__init__(prior, strength, **options)
        self.sigma = require_positive(sigma, "sigma")

    def _level(self, start: Tensor) -> Callable[[int], Tensor]:
        sigma = self.sigma * intensity(start)
        return lambda iteration: sigma
