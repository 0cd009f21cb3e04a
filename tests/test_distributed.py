import socket

from tests.helpers import run_python
from tests.two_ranks import CHECKS


def torchrun(monkeypatch, module, *arguments):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    rendezvous = ("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1")
    return run_python("-m", "torch.distributed.run", "--nproc-per-node=2", *rendezvous, "-m", module, *arguments)


def test_ddp_and_fsdp_on_two_ranks(monkeypatch, tmp_path):
    passed = torchrun(monkeypatch, "tests.two_ranks", tmp_path).splitlines()
    assert all(f"{check.__name__} {name} {stack}" in passed for check, name, stack in CHECKS)


def test_the_torchrun_example(monkeypatch, tmp_path):
    printed = torchrun(monkeypatch, "examples.ddp_gan", "--steps", 12, "--out", tmp_path)
    senders, reports = zip(*(line.split(": ") for line in printed.splitlines() if line.startswith("Rank")), strict=True)
    assert senders == ("Rank 0", "Rank 1")
    assert reports[0] == reports[1]
    assert (tmp_path / "samples.png").exists()
