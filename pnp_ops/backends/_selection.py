"""From a back end's name, and the tensor at hand, to the code that runs."""

import os
import warnings
from functools import cache

import torch
from torch import Tensor

from pnp_ops._checks import require_choice
from pnp_ops.backends import native
from pnp_ops.backends._interface import Backend
from pnp_ops.backends._torch import TorchBackend

_NOT_BUILT = (
    "The native extension of pnp-ops was not built. Install GCC or Clang, then reinstall pnp-ops"
)


def require_backend(name: str) -> str:
    require_choice(name, ("auto", "native", "torch"), "back end")
    if name == "native" and not native.instruction_sets():
        raise RuntimeError(f"{_NOT_BUILT}; or pass backend='torch'.")
    return name


def select(name: str, tensor: Tensor) -> Backend:
    on_cpu = tensor.device.type == "cpu"
    if name == "native" and not on_cpu:
        raise ValueError(
            f"The native back end runs on the CPU, but the tensor is on {tensor.device}. "
            "Move it, or pass backend='auto'."
        )
    if not on_cpu:
        return TorchBackend(chunk_samples=1 << 24)  # a GPU needs large chunks to be busy
    if name == "torch" or tensor.dtype == torch.float64:
        return TorchBackend()
    available = native.instruction_sets()
    if not available:
        _warn_of_fallback()
        return TorchBackend()
    wanted = os.environ.get("PNP_OPS_ISA") or available[0]
    return native.NativeBackend(require_choice(wanted, available, "PNP_OPS_ISA for this CPU,"))


@cache
def _warn_of_fallback() -> None:
    warnings.warn(f"{_NOT_BUILT}. Using the much slower torch back end.", stacklevel=2)
