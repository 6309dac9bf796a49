"""FedAvg in Flower itself: its server, and a process for each client, on loopback."""

import os
import socket
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks.federation_sites import free_address, until
from benchmarks.thin_links.cells import Cell, Recorder, Result
from benchmarks.thin_links.forking import side_by_side
from benchmarks.thin_links.tasks import TASKS, loss_of

Arrays = list[np.ndarray]
# Flower reads these as it is imported. Without the first it reports every start to its makers.
os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_LOG_LEVEL="ERROR")


def fedavg(cell: Cell, folder: Path) -> Result:
    address, agents = free_address(), range(TASKS[cell.task].agents)
    clients = [(_client, agent, address, cell, folder) for agent in agents]
    return side_by_side([(_server, address, cell, folder), *clients])[0]


def _server(address: tuple[str, int], cell: Cell, folder: Path) -> Result:
    from flwr.common import ndarrays_to_parameters
    from flwr.server import ServerConfig, start_server
    from flwr.server.strategy import FedAvg

    task, model, recorder = TASKS[cell.task], cell.model(), Recorder(cell, folder)
    message, seconds = sum(parameter.nbytes for parameter in model.parameters()), [0.0]

    def note_seconds(reports: list[tuple[int, dict[str, Any]]]) -> dict[str, Any]:
        seconds.append(statistics.mean(report["seconds"] for _, report in reports))
        return {}

    def evaluate(rounds: int, arrays: Arrays, _: object) -> None:
        if rounds and recorder.is_due(rounds * cell.setting):
            _load(model, arrays)
            recorder.note(model, rounds * cell.setting, rounds * message, 2 * rounds, sum(seconds))

    strategy = FedAvg(
        fraction_evaluate=0,
        min_fit_clients=task.agents,
        min_available_clients=task.agents,
        accept_failures=False,
        evaluate_fn=evaluate,
        on_fit_config_fn=lambda rounds: {"first step": (rounds - 1) * cell.setting},
        fit_metrics_aggregation_fn=note_seconds,
        initial_parameters=ndarrays_to_parameters(_arrays(model)),
    )
    rounds = ServerConfig(num_rounds=task.steps // cell.setting)
    start_server(server_address="{}:{}".format(*address), config=rounds, strategy=strategy)
    return recorder.result(model)


def _client(agent: int, address: tuple[str, int], cell: Cell, folder: Path) -> None:
    from flwr.client import NumPyClient, start_client

    task, model = TASKS[cell.task], cell.model()
    loader, optimizer = task.loader(folder, cell.seed, [agent]), task.optimizer(model, cell.lr)

    class Client(NumPyClient):
        def fit(self, arrays: Arrays, config: dict[str, Any]) -> tuple[Arrays, int, dict[str, float]]:
            started = time.process_time()
            _load(model, arrays)
            for step in range(config["first step"], config["first step"] + cell.setting):
                task.set_lr(optimizer, cell.lr, step)
                inputs, targets = loader.batch(step)
                optimizer.zero_grad()
                loss_of(model(inputs[0]), targets).backward()
                optimizer.step()
            return _arrays(model), 1, {"seconds": time.process_time() - started}

    def server_listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    until(server_listens, timeout=600)
    start_client(server_address="{}:{}".format(*address), client=Client().to_client(), insecure=True)


def _arrays(model: nn.Module) -> Arrays:
    return [parameter.detach().numpy() for parameter in model.parameters()]


@torch.no_grad()
def _load(model: nn.Module, arrays: Arrays) -> None:
    for parameter, array in zip(model.parameters(), arrays, strict=True):
        parameter.copy_(torch.tensor(array))
