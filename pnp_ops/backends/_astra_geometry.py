"""ASTRA's geometries to ours and back, such that an image is the same array in both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pnp_ops.backends._libraries import astra_library
from pnp_ops.geometry import ConeGeometry, FanGeometry, Geometry, Grid, ParallelGeometry

_KINDS: dict[str, type[Geometry]] = {
    "cone_vec": ConeGeometry,
    "fanflat_vec": FanGeometry,
    "parallel3d_vec": ParallelGeometry,
    "parallel_vec": ParallelGeometry,
}


def to_astra(grid: Grid, geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's volume geometry, and its projection geometry as vectors.

    An image is the same array in both. In 3D, ASTRA's projections are (rows, views, columns), or
    ``y[0, 0].transpose(0, 1)``. In 2D its row 0 is the largest y, so y changes its sign.
    """
    if grid.ndim != geometry.ndim:
        raise ValueError(f"The grid is {grid.ndim}D, but the geometry is {geometry.ndim}D.")
    astra = astra_library()
    centre = np.array(grid.center[::-1]) * _mirror(grid.ndim)
    window = centre[:, None] + np.outer(grid.size[::-1], [-0.5, 0.5])
    counts = (*grid.shape[-2:], *grid.shape[:-2])
    kind = ("fanflat_vec", "cone_vec", "parallel_vec", "parallel3d_vec")[
        2 * geometry.parallel + grid.ndim - 2
    ]
    vectors = _in_the_other_frame(geometry.vectors.detach().numpy(), geometry.parallel)
    return (
        astra.create_vol_geom(*counts, *window.ravel().tolist()),
        astra.create_proj_geom(kind, *geometry.detector_shape, vectors),
    )


def from_astra(volume: Mapping[str, Any], projections: Mapping[str, Any]) -> tuple[Grid, Geometry]:
    """The inverse of :func:`to_astra`, for any of ASTRA's flat detectors. Lengths are taken as mm.

    Args:
        volume: From ``astra.create_vol_geom``.
        projections: From ``astra.create_proj_geom``, with angles or with vectors.
    """
    if "GridRowCount" not in volume or "type" not in projections:
        raise ValueError("Give ASTRA's volume geometry first, and then its projection geometry.")
    if (kind := projections["type"].removesuffix("_vec") + "_vec") not in _KINDS:
        raise ValueError(f"ASTRA's {projections['type']!r} is not a flat detector, as ours are.")
    names = ("GridSliceCount", "GridRowCount", "GridColCount")
    shape = np.array([volume[name] for name in names if name in volume])
    window = volume.get("option", volume.get("options", {}))
    low, high = (
        np.array(
            [
                window.get(f"Window{end}{axis}", sign * n / 2)
                for axis, n in zip("ZYX"[-len(shape) :], shape, strict=True)
            ]
        )
        for end, sign in (("Min", -1), ("Max", 1))
    )
    centre = (low + high) / 2 * _mirror(len(shape))[::-1]
    names = ("DetectorRowCount", "DetectorColCount", "DetectorCount")
    detector = [int(projections[name]) for name in names if name in projections]
    if len(detector) + 1 != len(shape):
        raise ValueError(f"The volume is {len(shape)}D, but {projections['type']!r} is not.")
    vectors = np.asarray(astra_library().geom_2vec(dict(projections))["Vectors"], dtype=float)
    beam = _KINDS[kind]
    return (
        Grid(shape.tolist(), (high - low) / shape, centre),
        beam.from_vectors(_in_the_other_frame(vectors, beam.parallel), detector),
    )


def _mirror(ndim: int) -> np.ndarray:
    return np.array([1.0, -1.0] if ndim == 2 else [1.0, 1.0, 1.0])


def _in_the_other_frame(vectors: np.ndarray, parallel: bool) -> np.ndarray:
    """Its own inverse. ASTRA's parallel rays point at the source, and ours away from it."""
    ndim = 2 if vectors.shape[1] == 6 else 3
    frames = vectors.reshape(len(vectors), -1, ndim) * _mirror(ndim)
    frames[:, 0] *= -1 if parallel else 1
    return frames.reshape(vectors.shape)
