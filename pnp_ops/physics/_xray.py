import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from deepinv.physics import LinearPhysics, NoiseModel, ZeroNoise
from torch import Tensor

from pnp_ops._checks import (
    require_choice,
    require_non_negative,
    require_positive,
    require_real_tensor,
)
from pnp_ops._linalg import largest_eigenvalue
from pnp_ops._modules import shallow_copy
from pnp_ops.backends import _autograd
from pnp_ops.backends._interface import Layout
from pnp_ops.backends._selection import require_backend, select
from pnp_ops.geometry import ConeGeometry, FanGeometry, Geometry, Grid
from pnp_ops.geometry._base import Views
from pnp_ops.physics._fbp import filtered_backprojection
from pnp_ops.physics._ramp import WINDOWS


class XRayPhysics(LinearPhysics):
    """Line integrals by Joseph's method, with their exact transpose. The base of the CT physics.

    ``A`` maps attenuation in 1/mm, (B, C, *grid.shape), to ``y = ∫ x dl``, which has no unit,
    (B, C, *geometry.shape). Both directions can be differentiated to any order in their input, and
    once in the geometry.

    Args:
        grid: The voxels.
        geometry: The rays.
        backend: ``"native"`` (C++, on the CPU), ``"torch"`` (any device), or ``"auto"`` for the
            best that suits the tensor. float64 always runs on ``"torch"``.
        normalize: Divide ``A`` and its transpose by the operator's norm at construction.
        noise_model: Applied when the physics itself is called.
        device: As for any deepinv physics; the work is done where the input lies.
    """

    _geometry_type: ClassVar[type[Geometry]] = Geometry
    _known_norm: tuple[Geometry, float] | None  # squared, and the geometry that it is of

    def __init__(
        self,
        grid: Grid,
        geometry: Geometry,
        backend: str = "auto",
        *,
        normalize: bool = False,
        noise_model: NoiseModel | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        noise = ZeroNoise() if noise_model is None else noise_model
        super().__init__(noise_model=noise, device=device)
        self.backend = require_backend(backend)
        self._gain = 1.0
        self._describe(grid, geometry)
        if normalize:
            self._gain = 1 / self._reachable_norm()

    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def geometry(self) -> Geometry:
        return self._geometry

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        """(B, C, *grid.shape) to (B, C, *geometry.shape)."""
        self.update_parameters(**kwargs)
        return self._apply_operator(self._checked(x, "x"), transpose=False)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        """(B, C, *geometry.shape) to (B, C, *grid.shape): the transpose, not an inverse."""
        self.update_parameters(**kwargs)
        return self._apply_operator(self._checked(y, "y"), transpose=True)

    def fbp(
        self, y: Tensor, window: str = "ram-lak", *, cutoff: float = 1.0, padding: float = 0.25
    ) -> Tensor:
        """Filtered back-projection (FDK for a cone), in 1/mm.

        Views are weighted by their actual spacing, and short scans and offset detectors are
        recognised and weighted. For a helix the result is approximate.

        Args:
            y: (B, C, *geometry.shape). If it requires grad, the torch back end does the work.
            window: ``"ram-lak"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"`` or ``"hann"``.
            cutoff: The highest frequency kept, as a fraction of Nyquist's.
            padding: Fraction of the detector's width over which each row is continued down to
                zero. It keeps an object that is wider than the detector from getting a bright rim.
        """
        values = self._checked(y, "y")
        geometry = self.geometry
        tracked = values.requires_grad and torch.is_grad_enabled()
        with torch.autocast(values.device.type, enabled=False):
            volumes = filtered_backprojection(
                values.reshape(-1, geometry.n_views, *geometry._rows_columns),
                self.grid,
                geometry,
                select("torch" if tracked else self.backend, values),
                window=require_choice(window, WINDOWS, "window"),
                cutoff=require_positive(cutoff, "cutoff"),
                padding=require_non_negative(padding, "padding"),
            )
        volumes = volumes.reshape(*y.shape[:2], *self.grid.shape)
        return volumes if self._gain == 1 else volumes / self._gain

    def norm(self) -> float:
        """The largest singular value of ``A``, to about 0.1%; computed once for a geometry."""
        geometry = self.geometry
        if self._known_norm is None or self._known_norm[0] != geometry:
            # The operator has no negative entry, so neither has its leading singular vector.
            start = torch.ones(1, 1, *self.grid.shape, device=self._device_holder.device)
            physical = self._scaled(1.0)
            with torch.no_grad():
                squared = largest_eigenvalue(physical.A_adjoint_A, start)
            self._known_norm = (
                type(geometry)(geometry._frames.detach(), geometry.detector_shape),
                squared,
            )
        return self._gain * math.sqrt(self._known_norm[1])

    def compute_sqnorm(self, x0: Tensor | None = None, **kwargs: Any) -> Tensor:
        """``norm() ** 2``. Unlike deepinv's own, it is as accurate for µm voxels as for mm."""
        squared = torch.tensor(self.norm() ** 2, dtype=torch.float64)
        return squared.float() if x0 is None else squared.to(x0)

    def A_dagger(self, y: Tensor, *args: Any, fbp: bool = False, **kwargs: Any) -> Tensor:
        """deepinv's least squares, or with ``fbp=True`` :meth:`fbp`."""
        if fbp:
            return self.fbp(y, *args, **kwargs)
        return self._at_unit_scale(
            y, lambda unit, data, _: LinearPhysics.A_dagger(unit, data, *args, **kwargs)
        )

    def prox_l2(self, z: Any, y: Tensor, gamma: Any, *args: Any, **kwargs: Any) -> Tensor:
        """``argmin_x  gamma / 2 * |A x - y|² + 1 / 2 * |x - z|²``, by deepinv's solvers."""
        weight = gamma * self._reachable_norm() ** 2
        return self._at_unit_scale(
            y,
            lambda unit, data, size: LinearPhysics.prox_l2(
                unit, None if z is None else z / size, data, weight, *args, **kwargs
            ),
        )

    def subset(self, views: Views) -> Self:
        """The physics of ``y[:, :, views]``."""
        return self.replace(geometry=self.geometry.subset(views))

    def replace(self, *, grid: Grid | None = None, geometry: Geometry | None = None) -> Self:
        """A new physics with another grid or geometry, and the same back end, noise and scale."""
        other = self._scaled(self._gain)
        other._describe(grid or self.grid, geometry or self.geometry)
        return other

    def extra_repr(self) -> str:
        return f"{self.grid}, {self._geometry}, backend={self.backend!r}"

    def _describe(self, grid: Grid, geometry: Geometry) -> None:
        name = type(self).__name__
        if not isinstance(grid, Grid) or not isinstance(geometry, self._geometry_type):
            raise TypeError(
                f"{name} takes a Grid and a {self._geometry_type.__name__}, "
                f"not a {type(grid).__name__} and a {type(geometry).__name__}."
            )
        if grid.ndim != geometry.ndim:
            raise ValueError(
                f"This {name} is {geometry.ndim}D, but the grid has shape {grid.shape}. "
                f"Give it a grid with {geometry.ndim} axes."
            )
        if not geometry.parallel:
            _require_source_outside(grid, geometry)
        self._grid, self._geometry = grid, geometry
        self._known_norm = None
        self.img_size = (1, *grid.shape)

    def _scaled(self, gain: float) -> Self:
        other = shallow_copy(self)
        other._gain = gain
        return other

    def _reachable_norm(self) -> float:
        norm = self.norm()
        if norm == 0:
            raise ValueError("No ray passes through the grid. Check its center and the offsets.")
        return norm

    def _at_unit_scale(self, y: Tensor, solve: Callable[[Self, Tensor, float], Tensor]) -> Tensor:
        """deepinv's solvers hold absolute tolerances, so they get a problem of size 1."""
        norm = self._reachable_norm()
        peak = float(y.detach().abs().max()) or norm
        size = peak / norm
        return solve(self._scaled(self._gain / norm), y / peak, size) * size

    def _checked(self, tensor: Tensor, name: str) -> Tensor:
        shape = self.grid.shape if name == "x" else self._geometry.shape
        axes = {"x": ("y, x", "z, y, x"), "y": ("views, bins", "views, rows, columns")}
        return require_real_tensor(tensor, name, shape, axes[name][self.grid.ndim - 2])

    def _apply_operator(self, tensor: Tensor, *, transpose: bool) -> Tensor:
        geometry = self.geometry
        layout = Layout.of(self.grid, geometry)
        projections = (geometry.n_views, layout.rows, layout.columns)
        result = _autograd.apply(
            tensor.reshape(-1, *(projections if transpose else layout.grid.shape)),
            geometry._frames,
            layout,
            select(self.backend, tensor),
            transpose=transpose,
        )
        shape = self.grid.shape if transpose else geometry.shape
        result = result.reshape(*tensor.shape[:2], *shape)
        return result if self._gain == 1 else result * self._gain


def _require_source_outside(grid: Grid, geometry: Geometry) -> None:
    low, high = grid._corners().aminmax(dim=0)
    source = geometry._frames.detach()[:, 0]
    inside = ((source >= low) & (source <= high)).all(1)
    if inside.any():
        view = int(inside.byte().argmax())
        raise ValueError(
            f"The source of view {view} is inside the volume: it is "
            f"{float(source[view, :2].norm()):.4g} mm from the axis, and the grid measures "
            f"{' × '.join(f'{s:.4g}' for s in grid.size)} mm. Use a smaller grid, or check that "
            "the distances and the spacing are all in mm."
        )


class ConeBeam(XRayPhysics):
    """3D cone beam: (B, C, z, y, x) to (B, C, views, rows, columns). See :class:`XRayPhysics`."""

    _geometry_type = ConeGeometry


class FanBeam(XRayPhysics):
    """2D fan beam: (B, C, y, x) to (B, C, views, bins). See :class:`XRayPhysics`."""

    _geometry_type = FanGeometry
