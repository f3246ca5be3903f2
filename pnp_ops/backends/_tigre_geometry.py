"""TIGRE's geometry to ours and back. Volumes and projections are the same arrays in both.

At TIGRE's angle 0 the source is on +x, so its angle is ours less 90°. With R the turn by its
``angles`` and Q that by ``rotDetector``, and all in (x, y, z) from the volume's middle::

    t = COR (-sin a, cos a, 0) - offOrigin
    source = R (DSO, 0, 0) + t        centre = R (DSO - DSD, offset u, offset v) + t
    u = du R Q (0, 1, 0)              v = dv R Q (0, 0, 1)
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from pnp_ops.backends._libraries import tigre_library
from pnp_ops.geometry import ConeGeometry, Geometry, Grid, ParallelGeometry

_TOLERANCE = 1e-4  # of a pixel's sides and right angle; stored vectors are rounded


def to_tigre(grid: Grid, geometry: ConeGeometry) -> tuple[Any, NDArray[np.float32]]:
    """TIGRE's ``Geometry`` and its angles in radians, for any cone beam with rectangular pixels.

    Each view gets its own offsets and ``rotDetector``. ``COR`` and the second and third Euler
    angles stay zero, because TIGRE's back-projector treats them unlike its projector.
    """
    fields, angles = tigre_fields(grid, geometry)
    geo = tigre_library().geometry(mode="cone")
    for name, value in fields.items():
        setattr(geo, name, value)
    return geo, angles


def tigre_fields(grid: Grid, geometry: Geometry) -> tuple[dict[str, Any], NDArray[np.float32]]:
    if not isinstance(geometry, ConeGeometry) or grid.ndim != 3:
        raise ValueError(f"Only a cone beam on a 3D grid converts to TIGRE, not a {geometry}.")
    source, centre, u, v = geometry._frames.detach().numpy().transpose(1, 0, 2)
    pitches = np.linalg.norm([v, u], axis=2)
    u, v, pitch = u / pitches[1][:, None], v / pitches[0][:, None], np.median(pitches, axis=1)
    if max(np.abs(pitches / pitch[:, None] - 1).max(), np.abs((u * v).sum(1)).max()) > _TOLERANCE:
        raise ValueError("TIGRE needs rectangular pixels of one size in all views.")
    to_axis = np.hypot(source[:, 0], source[:, 1])
    if to_axis.min() == 0:
        raise ValueError("TIGRE cannot put a source on the z axis.")
    angles = np.unwrap(np.arctan2(source[:, 1], source[:, 0]))
    back = Rotation.from_euler("z", -angles[:, None]).as_matrix()
    height = source * [0, 0, 1]
    panel = np.einsum("nij,nj->ni", back, centre - height)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # the angles still give the turn
        turn = Rotation.from_matrix(back @ np.stack([np.cross(u, v), u, v], 2)).as_euler("xyz")
    voxels, pixels = np.array(grid.shape), np.array(geometry.detector_shape)
    # float64: TIGRE wants size = count × spacing within an absolute 1e-6.
    fields = {
        "mode": "cone",
        "accuracy": 0.5,
        "nVoxel": voxels,
        "dVoxel": np.array(grid.spacing),
        "sVoxel": voxels * np.array(grid.spacing),
        "nDetector": pixels,
        "dDetector": pitch,
        "sDetector": pixels * pitch,
        "DSO": to_axis,
        "DSD": to_axis - panel[:, 0],
        "offOrigin": np.array(grid.center) - height[:, ::-1],
        "offDetector": panel[:, :0:-1].copy(),
        "rotDetector": turn,
        "COR": np.zeros(len(angles)),
    }
    return fields, angles.astype(np.float32)


def from_tigre(geo: Any, angles_rad: ArrayLike) -> tuple[Grid, Geometry]:
    """The grid and the rays of a TIGRE ``Geometry``. TIGRE itself need not be installed.

    The grid is centred at the mean ``offOrigin``; the rest of that moves the views.

    Args:
        geo: Cone or parallel. Each offset and distance is one value, or one for each view.
        angles_rad: (views,), or (views, 3) as TIGRE's ZYZ Euler angles.
    """
    angles = np.asarray(angles_rad, dtype=float)
    if angles.shape[1:] not in ((), (3,)) or angles.ndim == 0:
        raise ValueError(f"TIGRE's angles are (views,) or (views, 3), not {angles.shape}.")
    angles = angles if angles.ndim == 2 else np.outer(angles, [1, 0, 0])
    needed = ("nVoxel", "dVoxel", "nDetector", "dDetector", "DSO", "DSD")
    if missing := [name for name in needed if getattr(geo, name, None) is None]:
        raise ValueError(f"The TIGRE geometry lacks {', '.join(missing)}.")

    def field(name: str, width: int) -> NDArray:
        value = getattr(geo, name, None)
        values = np.asarray(np.zeros(width) if value is None else value, dtype=float)
        if values.size not in (width, width * len(angles)):
            raise ValueError(
                f"geo.{name} has shape {values.shape}, but needs {width} numbers, once or for "
                f"each of the {len(angles)} views."
            )
        return np.broadcast_to(values.reshape(-1, width), (len(angles), width))

    orbit = Rotation.from_euler("ZYZ", angles).as_matrix()
    panel = orbit @ Rotation.from_euler("xyz", field("rotDetector", 3).copy()).as_matrix()
    to_axis, origin, first = field("DSO", 1), field("offOrigin", 3), angles[:, :1]
    shift = field("COR", 1) * np.hstack([-np.sin(first), np.cos(first), 0 * first])
    shift = shift - (origin - origin.mean(0))[:, ::-1]
    behind = np.hstack([to_axis - field("DSD", 1), field("offDetector", 2)[:, ::-1]])
    parallel = getattr(geo, "mode", None) == "parallel"
    if parallel and field("rotDetector", 3)[:, 1:].any():
        raise ValueError("A tilted detector in TIGRE's parallel mode is not converted.")
    source = -orbit[..., 0] if parallel else orbit[..., 0] * to_axis + shift
    dv, du = np.asarray(geo.dDetector, dtype=float)
    centre = np.einsum("nij,nj->ni", orbit, behind) + shift
    vectors = np.hstack([source, centre, du * panel[..., 1], dv * panel[..., 2]])
    beam = ParallelGeometry if parallel else ConeGeometry
    return (
        Grid([round(n) for n in geo.nVoxel], geo.dVoxel, origin.mean(0)),
        beam.from_vectors(vectors, [round(n) for n in geo.nDetector]),
    )
