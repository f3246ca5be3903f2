"""Reading scans, and reading and writing volumes."""

from pnp_ops.io._preprocessing import line_integrals
from pnp_ops.io._scan import Scan
from pnp_ops.io._toml_scans import read_scan
from pnp_ops.io._vectors import write_vectors
from pnp_ops.io._volumes import read_volume, write_volume

__all__ = ["Scan", "line_integrals", "read_scan", "read_volume", "write_vectors", "write_volume"]
