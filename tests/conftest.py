import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from pnp_ops.backends.native import instruction_sets

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["avx512", "avx2", "portable"])
def instruction_set(request, monkeypatch):
    if request.param not in instruction_sets():
        pytest.skip(f"{request.param} kernels do not run here")
    monkeypatch.setenv("PNP_OPS_ISA", request.param)


@pytest.fixture(params=["native", "torch"])
def backend(request):
    if request.param == "native" and not instruction_sets():
        pytest.skip("the native extension was not built")
    return request.param


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("PNP_OPS_DATA"):
        pytest.skip("PNP_OPS_DATA does not name the folder of real scans")
    return Path(os.environ["PNP_OPS_DATA"])
