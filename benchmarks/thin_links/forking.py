"""A process for each of some calls, forked from a server that has torch loaded."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import ProcessPoolExecutor
from typing import Any

import torch


def side_by_side(calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The result of each `(function, *arguments)`. If one fails, the others are ended."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.thin_links.cells", "torch._dynamo"])
    with ProcessPoolExecutor(len(calls), context, torch.set_num_threads, (1,)) as pool:
        futures = [pool.submit(*call) for call in calls]
        for future in as_completed(futures):
            if error := future.exception():
                for process in multiprocessing.active_children():
                    process.kill()
                raise error
        return [future.result() for future in futures]
