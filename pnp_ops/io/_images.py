"""Folders and stacks of 2D images."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile
from natsort import natsorted, ns
from numpy.typing import NDArray
from PIL import Image

_TIFF = (".tif", ".tiff")
_IMAGES = (*_TIFF, ".png", ".npy", ".bmp", ".jpg", ".jpeg", ".pgm")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Names the file in whatever error its decoder raises; each library has its own kinds."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"Cannot read {path}: {error}. Is it damaged or cut short?") from error


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _IMAGES and not path.name.startswith(".")


def find_images(folder: Path, pattern: str) -> list[Path]:
    """The images that a name, a folder or a wildcard stands for, with 2 sorted before 10."""
    named = folder / pattern.replace("\\", "/")
    if named.is_file():
        return [named]
    if named.is_dir():
        matches = list(named.iterdir())
    else:
        # Unlike Path.glob, this takes absolute patterns too.
        found = glob.glob(pattern.replace("\\", "/"), root_dir=folder)  # noqa: PTH207
        matches = [folder / name for name in found]
    images = list(filter(is_image, matches))
    if not images:
        raise FileNotFoundError(
            f"No image matches {named}. Check the name; the endings read are {', '.join(_IMAGES)}."
        )
    return natsorted(images, alg=ns.PATH | ns.IGNORECASE)


def read_images(path: Path) -> NDArray:
    """(images, height, width) of one file, in its own number type."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            array, colour = np.load(path, allow_pickle=False), False
        elif path.suffix.lower() in _TIFF:
            with tifffile.TiffFile(path) as file:
                # A stack that was written page by page has a series for each.
                array = file.asarray(key=slice(None) if len(file.series) > 1 else None)
                colour = file.series[0].axes.endswith("YXS") and not file.is_shaped
        else:
            with Image.open(path) as image:
                array = np.asarray(image.convert("RGB") if image.mode in ("P", "LA") else image)
            colour = array.ndim == 3
    if colour:
        if (array[..., :3] != array[..., :1]).any():
            raise ValueError(f"{path} is a colour image. Save it as greyscale.")
        array = array[..., 0]
    if (
        array.dtype.kind not in "buif"
        or array.size == 0
        or sum(n > 1 for n in array.shape[:-2]) > 1
    ):
        raise ValueError(
            f"{path} holds {array.dtype} of shape {array.shape}, not an image or a stack of them."
        )
    return array.reshape(-1, *np.atleast_2d(array).shape[-2:])


def read_stack(paths: Sequence[Path]) -> NDArray[np.float32]:
    """(images, height, width) of all the files in turn."""
    parts: list[NDArray] = []
    for path in paths:
        parts.append(read_images(path))
        if parts[-1].shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{path} has {parts[-1].shape[1:]} pixels, but {paths[0].name} has "
                f"{parts[0].shape[1:]}. Replace it, or leave it out of the pattern."
            )
    return np.concatenate(parts, dtype=np.float32)
