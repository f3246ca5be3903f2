"""Volumes on disk: NIfTI, TIFF, Interfile and ``.npy``."""

from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnp_ops._checks import require_finite
from pnp_ops._files import PathLike, atomic_path, require_writable
from pnp_ops.geometry import Grid
from pnp_ops.io import _interfile
from pnp_ops.io._images import find_images, read_stack, reading

VOLUME_ENDINGS = (".nii.gz", ".nii", ".tiff", ".tif", ".npy", ".hv")
WATER = 0.02  # 1/mm, at about 65 keV
_MM_PER_UNIT = {"meter": 1e3, "cm": 10.0, "micron": 1e-3, "um": 1e-3, "\\u00B5m": 1e-3, "nm": 1e-6}


def volume_ending(path: Path) -> str:
    for ending in VOLUME_ENDINGS:
        if path.name.lower().endswith(ending):
            return ending
    raise ValueError(
        f"Cannot tell the format of {path.name}. End it in one of: {', '.join(VOLUME_ENDINGS)}."
    )


def require_volume_path(path: Path) -> None:
    volume_ending(path)
    require_writable(path)


def write_volume(path: PathLike, x: Tensor, grid: Grid) -> None:
    """Writes float32 in the format of the path's ending. An old file is replaced only on success.

    NIfTI keeps the voxel size and position, with our (x, y, z) as its world axes. TIFF keeps the
    voxel size as ImageJ does. ``.npy`` keeps the bare array, (z, y, x) or (y, x).

    Args:
        path: Ends in ``.nii.gz``, ``.nii``, ``.tif``, ``.tiff`` or ``.npy``; or in ``.hv`` for
            Interfile, whose data go beside it as ``.v``.
        x: One volume of ``grid.shape``, with or without batch and channel axes.
        grid: Where its voxels are.
    """
    ending = volume_ending(Path(path))
    if tuple(x.shape) not in (grid.shape, (1, *grid.shape), (1, 1, *grid.shape)):
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but a file holds one volume of shape {grid.shape}."
        )
    array = x.detach().cpu().float().reshape(grid.shape).numpy()
    if ending == ".hv":
        return _interfile.write_image(Path(path), array, grid)
    with atomic_path(path) as scratch:
        _WRITERS[ending](scratch, array, grid)


def read_volume(path: PathLike, hounsfield: bool | None = None) -> tuple[Tensor, Grid]:
    """Reads (1, 1, z, y, x), or (1, 1, y, x) for a single slice, and its grid, centred on the axis.

    Args:
        path: A NIfTI, TIFF, ``.npy`` or Interfile ``.hv`` file, or a folder of slices. Without a
            stored voxel size it is 1 mm. Interfile alone keeps its position across the axis.
        hounsfield: Whether the values are Hounsfield units, to be converted to 1/mm with water at
            0.02. By default they are if more than 1% of them are below -500.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no volume {path}.")
    ending, center = "" if path.is_dir() else volume_ending(path), (0.0, 0.0, 0.0)
    if ending == ".hv":
        array, stored = _interfile.read_image(path)
        spacing, center = list(stored.spacing), (0.0, stored.center[1], stored.center[2])
    elif ending.startswith(".nii"):
        array, spacing = _read_nifti(path)
    else:
        files = find_images(path.parent, path.name)
        array, spacing = read_stack(files), _tiff_spacing(files[0])
    x = torch.from_numpy(np.ascontiguousarray(array))
    require_finite(x, str(path))
    if hounsfield or (hounsfield is None and (array < -500).mean() > 0.01):
        x = (WATER * (1 + x / 1000)).clamp_min(0)
    if len(x) == 1:
        x, spacing = x[0], spacing[1:]
    return x[None, None], Grid(x.shape, spacing, center[-x.ndim :])


def _read_nifti(path: Path) -> tuple[NDArray, list[float]]:
    with reading(path):
        stored = nibabel.Nifti1Image.from_image(nibabel.load(path))
        unit = _MM_PER_UNIT.get(stored.header.get_xyzt_units()[0], 1.0)
        values = stored.get_fdata(dtype=np.float32)
    if values.ndim > 3 and values.size != np.prod(values.shape[:3]):
        raise ValueError(f"{path} has shape {values.shape}: several volumes. Save one of them.")
    values = values.reshape((*values.shape, 1, 1)[:3])
    image = nibabel.as_closest_canonical(nibabel.Nifti1Image(values, stored.affine))
    return np.asarray(image.dataobj).T, [float(d) * unit for d in image.header.get_zooms()[::-1]]


def _tiff_spacing(path: Path) -> list[float]:
    if path.suffix.lower() not in (".tif", ".tiff"):
        return [1.0] * 3
    with tifffile.TiffFile(path) as file:
        about = file.imagej_metadata or {}
        if "unit" not in about:
            return [1.0] * 3
        per_x, per_y = file.pages.first.resolution
    unit = _MM_PER_UNIT.get(about["unit"], 1.0)
    return [about.get("spacing", 1.0) * unit, unit / per_y, unit / per_x]


def _write_nifti(path: Path, array: NDArray, grid: Grid) -> None:
    box = grid._in_3d()
    affine = np.diag([*box.spacing[::-1], 1.0])
    affine[:3, 3] = box.origin[::-1]
    image = nibabel.Nifti1Image(array.reshape(box.shape).T, affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm")
    with nibabel.openers.ImageOpener(str(path), "wb") as file:
        image.to_stream(file.fobj)


def _write_tiff(path: Path, array: NDArray, grid: Grid) -> None:
    dz, dy, dx = grid._in_3d().spacing
    metadata = {"axes": "ZYX"[-grid.ndim :], "unit": "mm", "spacing": dz}
    tifffile.imwrite(path, array, imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata)


def _write_npy(path: Path, array: NDArray, grid: Grid) -> None:
    with path.open("wb") as file:
        np.save(file, array)


_WRITERS: dict[str, Callable[[Path, NDArray, Grid], None]] = {
    ".nii.gz": _write_nifti,
    ".nii": _write_nifti,
    ".tiff": _write_tiff,
    ".tif": _write_tiff,
    ".npy": _write_npy,
}
