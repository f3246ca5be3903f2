"""Training a method's network on your own volumes or scans."""

from pnp_ops.training._examples import Example, MeasuredScans, SimulatedScans
from pnp_ops.training._loop import Schedule
from pnp_ops.training._methods import train

__all__ = ["Example", "MeasuredScans", "Schedule", "SimulatedScans", "train"]
