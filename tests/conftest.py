import atexit
import copy
import gc
import os
from functools import cache
from importlib import import_module
from unittest.mock import Mock

import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor import config

from tests.helpers import PEERS_REQUIRED, ROOT

os.environ["OMP_NUM_THREADS"] = "1"  # for subprocesses too: tiny problems only lose from threads
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.getenv("PYTHONPATH"), str(ROOT / "tests/startup")]))
torch.set_num_threads(1)
config.cpp.vec_isa_ok = True  # skips a slow trial build for each set of vector instructions that the processor has


def pytest_collection_finish():
    gc.freeze()  # so that no later collection walks through everything that was imported
    atexit.register(gc.unfreeze)  # else Triton reports what was frozen as leaked


@pytest.fixture(autouse=True)
def _clean_slate():
    torch.manual_seed(0)
    counters.clear()  # so that one test's compiled code does not make the next one warn


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def cp():
    return import_module("cvxpy") if PEERS_REQUIRED else pytest.importorskip("cvxpy")


@cache
def _digits():
    return import_module("examples.common.images")._digits()


@pytest.fixture
def digits_read_once(monkeypatch):
    digits = _digits()
    monkeypatch.setattr("examples.common.images._digits", lambda: copy.deepcopy(digits))


@pytest.fixture
def no_downloads(monkeypatch, tmp_path):
    """As on a machine with no network, and without Debian's Fashion-MNIST."""
    monkeypatch.setattr("examples.common.images.DEBIAN_FASHION_MNIST", tmp_path / "absent")
    monkeypatch.setattr("torchvision.datasets.MNIST.download", Mock(side_effect=RuntimeError("no network")))


@pytest.fixture
def without_a_finish(monkeypatch):
    """As for a problem that is too large for Newton steps or cuts."""
    monkeypatch.setattr("torch_gmp._solvers.finish.games.MOST_ENTRIES", 0)
    monkeypatch.setattr("torch_gmp._solvers.finish.methods.MOST_UNKNOWNS", 0)
