import gc
import math
import os

import pytest
from hypothesis import HealthCheck, Phase, settings

import hpmodel as hp
from hpmodel.backend.kernels.kernel import KERNELS

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Which code a test runs must not depend on the tests before it."""
    hp.precompile()


@pytest.fixture(scope="session", autouse=True)
def frozen_heap(compiled_kernels):
    """The libraries' objects live to the end, and walking them would make each full garbage collection slow."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def stand_ins(monkeypatch):
    """As on a new machine, except that no loss is large enough to compile for."""
    for kernel in KERNELS:
        monkeypatch.setattr(kernel, "compiled", None)
        monkeypatch.setattr(kernel, "was_looked_up", True)
        monkeypatch.setattr(kernel, "lost", 0.0)
        monkeypatch.setattr(kernel, "patience", math.inf)
