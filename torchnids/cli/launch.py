"""Joining the others: a federation's sites, or the ranks that torchrun or the like has started."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from torchnids.transport.ranks import PeerError, Ranks


@contextmanager
def joined(launch: Namespace, given: Collection[str]) -> Iterator[Ranks]:
    """The ranks of this launch. `given` names the settings that are not defaults.

    A site's default `launch.out` becomes a folder of its own, since sites may be tried out on one machine.
    """
    device = getattr(launch, "device", "cpu")
    if launch.federation is None:
        if launch.site is not None or launch.key is not None:
            raise ValueError("--site and --key need --federation FILE.toml")
        with process_group(device, launch.timeout):
            yield Ranks(timeout=launch.timeout)
        return
    from torchnids.federation.connect import DEFAULT_WAIT, connect

    _check_site(launch, given)
    choose_device(device)
    log = None
    if getattr(launch, "out", None) is not None:
        launch.out = launch.out if "out" in given else str(Path(launch.out, launch.site))
        log = Path(launch.out, f"sent-by-{launch.site}.jsonl")
    wait = launch.timeout if "timeout" in given else DEFAULT_WAIT
    with connect(launch.federation, launch.site, key=launch.key, timeout=wait, log=log) as sites:
        yield Ranks(sites, launch.timeout)


def _check_site(launch: Namespace, given: Collection[str]) -> None:
    """What can be refused before the other sites are waited for."""
    if launch.site is None:
        raise ValueError("--federation needs --site NAME, to say which of its sites this is")
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise ValueError("--federation does not combine with torchrun; start one process at each site")
    if "topology" in given:
        raise ValueError("--topology does not combine with --federation, whose links are the graph")
    for name in launch.data:
        if "*" not in name and "{rank}" not in name and not Path(name).exists():
            raise FileNotFoundError(f"there is no file {name}")


def choose_device(name: str) -> torch.device:
    """Plain "cuda" is this rank's own GPU."""
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"--device {name!r} is unknown; use cpu, cuda or cuda:N") from error
    if device.type == "cpu":
        return device
    if device.type != "cuda":
        raise ValueError(f"--device {name} is not supported, since fit works in float64; use cpu or cuda")
    index = int(os.environ.get("LOCAL_RANK", "0")) if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name} needs GPU {index}, but torch sees {torch.cuda.device_count()}; use --device cpu"
        )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


@contextmanager
def process_group(device_name: str, timeout: float) -> Iterator[None]:
    """Initialise NCCL for a GPU or gloo for the CPU, unless this process is alone or has a group already."""
    device = choose_device(device_name)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or dist.is_initialized():
        yield
        return
    wait = timedelta(seconds=timeout)
    try:
        with _stdout_to_stderr():
            store, rank, size = next(dist.rendezvous("env://", timeout=wait))
            # torchrun keeps its store across restarts, with the dead workers' addresses still in it.
            if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
                store = dist.PrefixStore(f"attempt-{os.environ.get('TORCHELASTIC_RESTART_COUNT')}", store)
            backend = "nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=wait)
    except RuntimeError as error:
        raise PeerError(
            f"could not join the other ranks ({str(error).splitlines()[0]}); check that all have started "
            "with the same MASTER_ADDR and MASTER_PORT, or raise --timeout"
        ) from error
    try:
        yield
    finally:
        dist.destroy_process_group()


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Some builds of gloo greet from C++ on standard output, which `--json` needs to itself."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
