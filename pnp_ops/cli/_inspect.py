import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from pnp_ops.cli import _pet
from pnp_ops.cli._console import say

if TYPE_CHECKING:
    from pnp_ops.io import Scan


def _times(values: Iterable[float]) -> str:
    return " × ".join(f"{value:.5g}" for value in values)


def inspect(
    scan: Annotated[
        Path, Argument(help="A scan.toml or its folder; or the header of a PET sinogram or list.")
    ],
) -> None:
    """Show how a scan is read: its geometry, its corrections and the volume it gives."""
    from pnp_ops.io import PETScan, read_scan

    data = read_scan(scan)
    grid = data.grid
    facts = _pet.facts(data) if isinstance(data, PETScan) else _x_ray_facts(data)
    facts["Corrections"] = " ".join(data.notes) or "None."
    facts["Volume"] = (
        f"{_times(grid.shape)} voxels of {_times(grid.spacing)} mm, "
        f"{4e-6 * math.prod(grid.shape):.3g} MB"
    )
    for name, fact in facts.items():
        say(f"{name:<16}{fact}")


def _x_ray_facts(data: "Scan") -> dict[str, str]:
    from pnp_ops.algorithms._long_object import Extension
    from pnp_ops.algorithms._scales import noise_level

    geometry, grid, y = data.geometry, data.grid, data.y
    angles = geometry.angles_deg
    extension = Extension.needed(y, data.physics(), None)
    pitch = geometry._frames[0, 2:].norm(dim=1).tolist()[: grid.ndim - 1][::-1]
    facts = {
        "Beam": f"{type(geometry).__name__.removesuffix('Geometry').lower()}, {grid.ndim}D, "
        f"magnification {geometry.magnification:.4g}",
        "Views": f"{geometry.n_views}, from {angles[0] + 0:.5g}° to {angles[-1] + 0:.5g}°",
        "Detector": f"{_times(geometry.detector_shape)} pixels of {_times(pitch)} mm",
        "Line integrals": f"{y.min():.3g} to {y.max():.3g}, noise about {noise_level(y)[0]:.2g}",
    }
    if extension.below or extension.above:
        facts["Long object"] = (
            f"iterative methods work with {extension.below} more slices below and "
            f"{extension.above} above"
        )
    return facts
