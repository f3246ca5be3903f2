"""Pluggable physics, priors and algorithms for tomography, on deepinv."""

from importlib.metadata import version

__version__ = version("pnp-ops")
