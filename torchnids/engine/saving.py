"""An engine's state as tensors and plain values, and the audit that it passes on its way back in.

A state that does not belong to these agents breaks `Σ d = 0`, and the run would end quietly on a wrong
answer. So every load is checked across the ranks, and repaired.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.engine import balance
from torchnids.engine.runner import RuleRunner
from torchnids.methods.table import RULES
from torchnids.mixing.base import LAYOUT_PREFIX
from torchnids.mixing.options import holds_part_of_correction
from torchnids.topology import Topology
from torchnids.transport.clear import Clear

FORMAT = 1
DOING = "loading a state (every rank must load one)"


def export(runner: RuleRunner) -> dict[str, Any]:
    """Everything but the step sizes and `x`. The tensors under "state" are the live ones."""
    network = runner.network
    network.mixer.finish_exchanges()
    graph = (
        [torch.from_numpy(np.array(part)) for part in network.topology.edges()] if network.rewired else None
    )
    return {
        "format": FORMAT,
        "method": runner.method,
        "steps": runner.steps,
        "age": runner.age,
        "primed": runner.primed,
        "first": network.first,
        "counts": list(network.counts),
        "absent": np.flatnonzero(~network.present).tolist(),
        "graph": graph,
        "fingerprint": network.topology.fingerprint(),
        "rounds": network.traffic.rounds,
        "bytes_sent": network.traffic.bytes_sent,
        "memory": runner.rule.save_memory(),
        "state": dict(runner.state),
    }


def check(runner: RuleRunner, saved: Mapping[str, Any]) -> None:
    """Raise if `saved` cannot be loaded at all."""
    if not isinstance(saved, Mapping) or "format" not in saved:
        raise ValueError("this is not a state that torchnids saved")
    if saved["format"] > FORMAT:
        raise ValueError(f"the state has format {saved['format']}, newer than {FORMAT}; upgrade torchnids")
    if RULES.get(saved["method"]) is not RULES[runner.method]:
        raise ValueError(f"the state is of method {saved['method']!r}, but this run uses {runner.method!r}")


def fit_rows(rows: Tensor, k: int) -> Tensor:
    """`rows` if there are `k` of them; otherwise their mean for each of `k` agents."""
    if len(rows) == k:
        return rows
    mean = rows.double().mean(0) if rows.is_floating_point() else rows[0]
    return mean.to(rows.dtype).expand(k, *rows.shape[1:])


def fits_links(runner: RuleRunner, saved: Mapping[str, Any], links: Mapping[str, Tensor]) -> bool:
    """Whether the tensors `links` of `saved` belong to this graph, its agents' ranks and this mixer."""
    network = runner.network
    same_graph = saved["counts"] == network.counts and saved["fingerprint"] == network.topology.fingerprint()
    return same_graph and {name: len(rows) for name, rows in links.items()} == runner.link_rows()


def restore(runner: RuleRunner, saved: Mapping[str, Any], reach: float) -> bool:
    """Load `saved` on every rank at once; return whether it needed repair, which is also warned of.

    `reach` is Σ ‖x_i‖/α_i over the local agents. A ‖Σ d‖ within rounding of it cannot move the model.
    """
    network, ranks = runner.network, runner.network.ranks
    same_agents = sum(saved["counts"]) == network.n
    if all(ranks.gather(same_agents, DOING, Clear.SETTINGS)):
        _restore_network(runner, saved)
    rows = {name: value for name, value in saved["state"].items() if not name.startswith(LAYOUT_PREFIX)}
    links = {name: value for name, value in saved["state"].items() if name not in rows}
    if "d" not in runner.rule.state:  # The run that was saved may have gossiped otherwise.
        rows.pop("d", None)
    mine = {
        "steps": saved["steps"],
        "age": saved["age"],
        "agents": sum(saved["counts"]),
        "own": saved["first"] == network.first and all(len(value) == network.k for value in rows.values()),
        "links": fits_links(runner, saved, links),
        "unbalanced": holds_part_of_correction(links) or network.mixer.restarts_correction,
    }
    everyone = ranks.gather(mine, DOING, Clear.SETTINGS)
    runner.restart()
    for name in runner.state.keys() | rows.keys():
        runner.keep(name).copy_(
            fit_rows(rows[name], network.k) if name in rows else runner.like.new_zeros(())
        )
    runner.steps, runner.age = (max(facts[name] for facts in everyone) for name in ("steps", "age"))
    runner.rule.load_memory(saved["memory"])
    network.traffic.rounds, network.traffic.bytes_sent = saved["rounds"], saved["bytes_sent"]

    fault = _fault(everyone, network.n)
    if not fault and all(facts["links"] for facts in everyone):
        for name, value in links.items():
            runner.state[name].copy_(value)
        runner.primed = saved["primed"]
    elif not fault and any(facts["unbalanced"] for facts in everyone):
        runner.rebalance()  # The part of `d` that belonged to edges is gone with their layout.
    if not fault and (correction := runner.rule.correction(runner.state)) is not None:
        total, size = balance.measure(correction, runner.state, network)
        eps = torch.finfo(runner.like.dtype).eps
        reach = float(ranks.sum(torch.tensor([reach], dtype=torch.float64, device="cpu"), DOING))
        if not total <= eps**0.5 * size + 16 * eps * reach:
            fault = "the agents' states do not belong together, as if from different runs"
    if fault:
        finite = all(bool(value.isfinite().all()) for value in rows.values())
        if all(ranks.gather(finite, DOING, Clear.FAULTS)):
            runner.recover()
        else:
            runner.restart()
        warnings.warn(
            f"{fault}. That would have ended on a wrong model, so the correction term was repaired and the "
            "run goes on to the right one, by another path.",
            stacklevel=4,
        )
    return bool(fault)


def _fault(everyone: list[dict[str, Any]], n: int) -> str | None:
    steps = sorted({facts["steps"] for facts in everyone})
    if other := next((facts["agents"] for facts in everyone if facts["agents"] != n), None):
        return f"the state was saved with {other} agents but this run has {n}"
    if foreign := [rank for rank, facts in enumerate(everyone) if not facts["own"]]:
        return (
            f"ranks {foreign} loaded a state that another rank saved (torchnids.checkpoint saves each one's)"
        )
    return f"the ranks loaded states of different steps ({steps})" if len(steps) > 1 else None


def _topology(indptr: Tensor, indices: Tensor, weights: Tensor) -> Topology:
    from scipy.sparse import csr_array

    n = len(indptr) - 1
    return Topology._of(csr_array((weights.numpy(), indices.numpy(), indptr.numpy()), shape=(n, n)))


def _restore_network(runner: RuleRunner, saved: Mapping[str, Any]) -> None:
    """Bring back a graph that was set during the run, and the agents that had left."""
    network = runner.network
    changed = saved["graph"] is not None
    network.ranks.agree(
        {"the saved graph": changed and saved["fingerprint"], "the list of absent agents": saved["absent"]}
    )
    present = np.ones(network.n, bool)
    present[saved["absent"]] = False
    if changed or network.rewired or (present != network.present).any():
        topology = _topology(*saved["graph"]) if changed else network.original
        network.connect(topology, present)
        network.rewired = changed
