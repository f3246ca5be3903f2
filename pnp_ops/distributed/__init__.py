"""Several processes, on one machine or many, that share one reconstruction or one training."""

from pnp_ops.distributed._ranks import Ranks, join

__all__ = ["Ranks", "join"]
