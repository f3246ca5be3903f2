import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pnp_ops.cli import _pet
from pnp_ops.cli._console import say
from pnp_ops.cli._scans import ScanPath, offering_a_template

if TYPE_CHECKING:
    from pnp_ops.geometry import Geometry
    from pnp_ops.io import Scan

_MOST_READINGS = 1 << 27


def _times(values: Iterable[float]) -> str:
    return " × ".join(f"{value:.5g}" for value in values)


def inspect(scan: ScanPath) -> None:
    """Show how a scan is read: its geometry, its corrections and the volume it gives."""
    from pnp_ops.algorithms import FBP, LPT, TV
    from pnp_ops.distributed import Ranks
    from pnp_ops.io._formats import scan_file
    from pnp_ops.io._raw_scan import RawScan
    from pnp_ops.io._reading import naming, open_scan
    from pnp_ops.io._selection import Selection

    with offering_a_template(), naming(file := scan_file(scan)):
        if isinstance(stored := open_scan(file), RawScan):
            # A large scan is judged by some of its views.
            _, rows, columns = stored.frames.shape
            whole = Selection(stored, None, 1, Ranks(), find_axis=True)
            views = min(len(whole.used), max(8, _MOST_READINGS // (rows * columns)))
            part = Selection(stored, views, 1, Ranks(), find_axis=True)
            data = part.read()
            whole.geometry = part.geometry
            outline, notes = whole.outline(), data.notes
            facts, grid = _x_ray_facts(data, outline.geometry), data.grid
            physics, held = outline.physics(), 4 * outline.y.numel()
            needs = (
                f"{name} {(held + method.memory_needed(physics)) / 1e9:.2g}"
                for name, method in (("fdk", FBP()), ("tv", TV()), ("lpt", LPT()))
            )
            facts["Memory in GB"] = ", ".join(needs)
        else:
            counts = stored.scan()
            facts, grid, notes = _pet.facts(counts), counts.grid, counts.notes
    facts["Corrections"] = " ".join(notes) or "None."
    facts["Volume"] = (
        f"{_times(grid.shape)} voxels of {_times(grid.spacing)} mm, "
        f"{4e-6 * math.prod(grid.shape):.3g} MB"
    )
    for name, fact in facts.items():
        say(f"{name:<16}{fact}")


def _x_ray_facts(data: "Scan", geometry: "Geometry") -> dict[str, str]:
    from pnp_ops.algorithms._long_object import Extension
    from pnp_ops.algorithms._scales import noise_level

    grid, y = data.grid, data.y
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
