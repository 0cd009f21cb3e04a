import socket

import pytest

from tests.helpers import run_python
from tests.two_ranks import CHECKS


@pytest.fixture(autouse=True)
def _on_loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))


def test_ddp_and_fsdp_on_two_ranks(tmp_path):
    passed = run_python("-m", "tests.two_ranks", tmp_path).splitlines()
    assert all(f"{check.__name__} {name} {stack}" in passed for check, name, stack in CHECKS)


def test_the_torchrun_example(tmp_path):
    rendezvous = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
    torchrun = "-m", "torch.distributed.run", "--nproc-per-node=2", *rendezvous
    printed = run_python(*torchrun, "-m", "examples.ddp_gan", "--steps", 12, "--out", tmp_path)
    senders, reports = zip(*(line.split(": ") for line in printed.splitlines() if line.startswith("Rank")), strict=True)
    assert senders == ("Rank 0", "Rank 1")
    assert reports[0] == reports[1]
    assert (tmp_path / "samples.png").exists()
