"""Argument checks that every layer shares."""

import math
import operator
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor


def require_finite(tensor: Tensor, name: str) -> None:
    values = tensor.detach()
    if values.sum().isfinite():  # one pass and no temporary, where all is well
        return
    bad = ~values.isfinite()
    if bad.any():
        first = tuple(int(i) for i in torch.unravel_index(bad.byte().argmax(), bad.shape))
        raise ValueError(
            f"{name} holds {int(bad.sum())} NaN or infinite values, the first at index {first}. "
            "Repair or replace them first, for instance with torch.nan_to_num."
        )


def require_positive(value: float, name: str) -> float:
    if not (math.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be a positive number, not {value}.")
    return float(value)


def require_non_negative(value: float, name: str) -> float:
    if not (math.isfinite(value) and value >= 0):
        raise ValueError(f"{name} must be zero or a positive number, not {value}.")
    return float(value)


def require_count(value: Any, name: str) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = 0
    if count < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return count


def require_choice(value: str, choices: Collection[str], name: str) -> str:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")
    return value
