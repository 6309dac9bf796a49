"""Figures over all agents, for a log."""

from __future__ import annotations

import math
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torchnids.averaging.exact.low_rank.reducer import LowRankReducer
from torchnids.mixing.network import Network
from torchnids.parameters.columns import StateColumns
from torchnids.parameters.groups import Groups, gradient_sign
from torchnids.parameters.staging import Staged

_DOING = "logging"


@torch.no_grad()
def statistics(layout: StateColumns, groups: Groups, finished: bool, own: dict[str, float]) -> dict[str, Any]:
    """A collective. A rank that has `finished` its batches has no gradient, whatever `.grad` holds.

    Each of a rank's `own` figures is averaged over the ranks that have it.
    """
    runner, network, like = layout.runner, layout.runner.network, layout.runner.like
    # Sums are float64, and so on the host: MPS has no such type.
    sums = torch.zeros(5, dtype=torch.float64, device="cpu")
    spread = sums.new_zeros(network.k)
    # Sums of the whole model would cost hundreds of low-rank steps. Those leave all agents with one model.
    low_rank = network.mixer if isinstance(network.mixer, LowRankReducer) else None
    # The step has summed these gradients. A site that was lost since would show in the difference.
    hides_gradients = network.ranks.secure and network.ranks.survive and low_rank is None
    for segment in layout.segments:
        group, state = groups.settings[segment.group], layout.state_of(segment)
        staged = Staged(segment, like, state.get("master"))
        staged.take_gradients(None)
        step = max(1, (1 << 19) // max(network.counts))
        for start in range(0, staged.width, step):
            x, g = (staged.columns(parts, start, start + step) for parts in (staged.xs, staged.gs))
            g = torch.zeros_like(g) if finished or hides_gradients else g * gradient_sign(group)
            parts = [x, g, *([state["q"][:, start : start + step]] if "q" in state else [])]
            if low_rank is None:
                x_mean, g_mean, *q_mean = network.means(parts, _DOING)
                sums[0] += network.consensus_squared(x - x_mean, runner.steps).cpu()
            else:
                x_mean, q_mean = x[int(network.present_locally.argmax())], []
                g_mean = low_rank.last_mean(segment)[start : start + step] * gradient_sign(group)
            pooled = g_mean + groups.filter.decay_gradient(x_mean, group) + sum(q_mean) / segment.gain
            sums[1] += network.among_present(x).count_nonzero().cpu()
            sums[2] += pooled.square().sum().cpu() * network.ranks.leader
            spread += torch.linalg.vector_norm(x - x_mean, dim=1).square().cpu()
    sums[3], sums[4] = network.traffic.bytes_sent, spread.sum()
    squared, nonzeros, residual, bytes_sent, all_spread = network.ranks.sum(sums, _DOING).tolist()
    agents = int(network.reachable.sum())
    figures: dict[str, Any] = {
        "consensus_error": math.sqrt(max(squared, 0.0)),
        "residual": math.sqrt(residual),
        "nonzeros": nonzeros / agents,
        "bytes_sent": bytes_sent,
        "lr": _everyone(network, torch.from_numpy(groups.alpha()[0])),
    }
    if hides_gradients:
        del figures["residual"]
    if network.ranks.secure:  # A site keeps its own figures, and the spread is the root mean square.
        return own | figures | {"spread": sums.new_full((agents,), math.sqrt(all_spread / agents))}
    views = [view for view in network.ranks.gather(own, _DOING) if view]
    means = {name: fmean(view[name] for view in views if name in view) for name in set().union(*views)}
    return means | figures | {"spread": _everyone(network, spread.sqrt())}


def _everyone(network: Network, values: Tensor) -> Tensor:
    return torch.from_numpy(network.gather(values.numpy(), _DOING)[network.reachable])
