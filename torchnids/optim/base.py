"""What the optimizers share: parameter groups, the network, and the calls beyond `torch.optim`'s."""

from __future__ import annotations

import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, ClassVar, TypedDict

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchnids.methods import saving
from torchnids.methods.base import Curvature, Filter
from torchnids.methods.coupling import Coupling, Steps, check_c, per_agent_steps
from torchnids.methods.engine import Engine
from torchnids.methods.table import choose, refusal
from torchnids.mixing.failures import LinkFailures
from torchnids.mixing.network import Network, NetworkChange
from torchnids.mixing.options import MixingOptions
from torchnids.optim import agents as parsing
from torchnids.optim import consensus, health, state
from torchnids.optim.agents import Segment
from torchnids.optim.joining import Joining
from torchnids.optim.layout import Layout, signature, state_like
from torchnids.optim.overlap import backward_while_sending
from torchnids.optim.schedule import Schedule
from torchnids.optim.stepping import Step
from torchnids.prox import Prox
from torchnids.prox.batch import per_agent
from torchnids.ranks import Ranks
from torchnids.replicas import owner
from torchnids.topology import Topology


class NetworkOptions(TypedDict, total=False):
    """The keywords that choose how agents talk; docs/choosing.md compares them."""

    gossip: int | str
    compression: str | None
    local_steps: int
    schedule: str | None
    link_failures: LinkFailures | None
    survive: bool
    fused: bool


class NetworkOptimizer(torch.optim.Optimizer):
    """A subclass says how gradients are filtered before the rule sees them."""

    _step_supports_amp_scaling = True  # Or GradScaler would skip a step that the neighbours are waiting for.
    _kind: ClassVar[str]

    def __init__(
        self,
        agents: Any,
        defaults: dict[str, Any],
        method: str,
        topology: Topology | str,
        c: str | float,
        init_sync: bool,
        process_group: Any,
        timeout: float | timedelta,
        network_options: Mapping[str, Any],
        mu: float | None = None,
    ) -> None:
        keywords = dict(network_options)
        self.ranks = ranks = Ranks(process_group, timeout, keywords.get("survive", False))
        self._method, self._c, self._init_sync = method, c, init_sync
        self._segments: list[Segment] = []
        self._first_lr: list[np.ndarray] = []
        self._built = False
        with ranks.together():
            if unknown := keywords.keys() - NetworkOptions.__annotations__.keys():
                raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {min(unknown)!r}")
            fused = keywords.pop("fused", True)
            rule, options = choose(method, MixingOptions(**keywords))
            check_c(c, method, rule, options.gossip)
            self._check_method(rule, c, mu)
            if isinstance(agents, Tensor):
                raise TypeError("agents must be an iterable of tensors, not one tensor; write [tensor]")
            items: Any = agents if isinstance(agents, nn.Module | set) else list(agents)
            grouped = isinstance(items, list) and items and isinstance(items[0], dict)
            groups: Any = items if grouped else [{"params": items}]
            super().__init__(groups, defaults)
            if not self._segments:
                raise ValueError("the optimizer got no parameters")
            like = state_like(self._segments)
        first = self._segments[0]
        replicas = owner(first.tensors[0])
        self._modules = [replicas] if replicas is not None else parsing.as_modules(items)
        facts = {"the optimizer": self._kind, "method": method, "c": str(c), "mu": str(mu), "fused": fused}
        buffers = parsing.module_segments(self._modules, "buffers") if self._modules and init_sync else []
        facts |= {"init_sync": init_sync, "the buffers": [(b.name, b.describe()) for b in buffers]}
        ranks.agree(facts | options.facts() | self._facts())
        self._network = Network(ranks, first.k, topology, options, fused)
        self._engine = Engine(method, rule, self._network, 0, like)
        largest = self._network.maximum(np.array(self._first_lr).max(0)) if mu else 0.0
        rule.prepare(self._network, Curvature(1 / largest if largest else 1.0, mu or 0.0), None)
        self._schedule, self._watch = Schedule(first.k), health.DeviceWatch()
        self._round_hooks: dict[int, Callable[[], object]] = OrderedDict()
        self._joining: Joining | None = None
        self._begun: Step | None = None
        self._prox_specs: list[Any] = []
        self._proxes: list[Prox | None] = []
        self._looked_for_ddp = parsing.warn_if_in_ddp(self._segments)
        self._warned_of_no_gradient = False
        self._adopt(self._segments + buffers)
        self._built = True

    # What subclasses fill in.

    def _check_method(self, rule: Any, c: str | float, mu: float | None) -> None:
        """Refuse a rule that this optimizer cannot drive."""

    def _check_group(self, group: dict[str, Any], prox: Prox | None) -> None:
        raise NotImplementedError

    def _filter_state(self, group: Mapping[str, Any]) -> tuple[str, ...]:
        raise NotImplementedError

    def _filter(self, x: Tensor, g: Tensor, state: dict[str, Tensor], group: Any, taken: int) -> Tensor:
        raise NotImplementedError

    def _fused_filter(self, group: Any, segment: Segment) -> Filter:
        """`_filter` and `_divisor`, as the fused kernel's constants."""
        raise NotImplementedError

    def _divisor(self, state: dict[str, Tensor], group: Any, taken: int) -> Tensor | None:
        """What divides the step size, for each coordinate."""
        return None

    def _penalty_gradient(self, x: Tensor, q: Tensor | None, group: Any) -> Tensor | float:
        """What the regularisers add to the loss's gradient."""
        return 0.0 if q is None else q

    # torch.optim's interface.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in `torch.optim`; after construction, every rank must call it."""
        if not self._built:
            self._add_group(param_group)
            return
        count, groups = len(self._segments), len(self.param_groups)
        try:
            with self.ranks.together("add_param_group()"):
                self._add_group(param_group)
                state_like(self._segments)
            self.ranks.agree(self._facts())
        except Exception:
            del self._segments[count:], self.param_groups[groups:], self._first_lr[groups:]
            raise
        self._adopt(self._segments[count:])

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Each `.grad` is an agent's gradient of its own loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            torch._dynamo.disable(self._step)()
        else:
            self._step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, as tensors and plain values. It needs no other rank."""
        numbered = super().state_dict()
        return state.to_torch(self, self._pack(), numbered)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Every rank must call it. A state that is not this rank's own is repaired, with a warning."""
        with self.ranks.together(saving.DOING):
            for hook in self._optimizer_load_state_dict_pre_hooks.values():
                state_dict = hook(self, state_dict) or state_dict
            saved = state.from_torch(state_dict)
            state.check(self, saved)
        state.unpack(self, saved)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "step"}  # Schedulers patch it.

    # Beyond torch.optim.

    @property
    def topology(self) -> Topology:
        return self._network.topology

    @property
    def steps(self) -> int:
        return self._engine.steps

    @property
    def rounds(self) -> int:
        return self._network.traffic.rounds

    @property
    def bytes_sent(self) -> int:
        """By this process's agents, over all their edges."""
        return self._network.traffic.bytes_sent

    def backward_and_step(self, loss: Tensor) -> None:
        """`loss.backward()` and then `step()`, with messages leaving while the backward pass still runs."""
        overlaps = self._current_layout().fused is not None and self._network.links.sends and self._engine.age
        if overlaps and not self._optimizer_step_pre_hooks:
            step = self._begin()
            backward_while_sending(step, loss)
            self._begun = step
        else:
            loss.backward()
        self.step()

    def consensus_model(self, model: nn.Module | Sequence[nn.Module] | None = None) -> nn.Module:
        """A new module with the mean parameters and buffers of all agents. Every rank must call it.

        `model` is needed if the optimizer was given parameters rather than modules.
        """
        modules = self._modules if model is None else parsing.as_modules(model)
        if not modules:
            raise ValueError("pass the model: optimizer.consensus_model(model)")
        self._watch.check(self._network.first, wait=True)
        return consensus.mean_model(modules, self._network)

    def join(self) -> Joining:
        """A context in which ranks may take different numbers of steps; those that finish keep answering."""
        if self._network.options.survive:
            raise ValueError("join() does not combine with survive=True, since it needs every rank")
        return Joining(self)

    def statistics(self) -> dict[str, Any]:
        """Figures over all agents, for a log. Every rank must call it."""
        self._current_layout()
        return consensus.statistics(self)

    def register_round_hook(self, hook: Callable[[], object]) -> RemovableHandle:
        """Call `hook()` after each step, also after those that a finished rank takes inside `join()`."""
        handle = RemovableHandle(self._round_hooks)
        self._round_hooks[handle.id] = hook
        return handle

    def set_topology(self, topology: Topology | str) -> None:
        """Go on over another graph of the same agents. Every rank must call it, after the same step."""
        self._change(NetworkChange(topology=topology))

    def remove_agents(self, agents: Sequence[int], *, topology: Topology | str | None = None) -> None:
        """Go on without `agents`, whose rows stay and stop moving. Every rank must call it."""
        self._change(NetworkChange(remove=agents, topology=topology))

    def add_agents(self, agents: Sequence[int], *, topology: Topology | str | None = None) -> None:
        """Let removed `agents` join, starting from their neighbours' mean. Every rank must call it."""
        self._change(NetworkChange(add=agents, topology=topology))

    # Internals.

    def _add_group(self, given: dict[str, Any]) -> None:
        if not isinstance(given, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(given).__name__}")
        segments = parsing.segments_of(given["params"])
        known = (self._segments or segments)[:1]
        for segment in segments:
            if (segment.k, segment.stacked) != (known[0].k, known[0].stacked):
                raise ValueError(
                    f"{segment.name} is for {segment.k} agents but {known[0].name} is for {known[0].k}; all "
                    "parameters must come from the same agents"
                )
            segment.group = len(self.param_groups)
        k = known[0].k if known else 1
        group = self.defaults | given
        lr = per_agent_steps(group["lr"], k)
        # Schedulers need one number, so the agents' own steps are kept as shares of the largest.
        group["lr"] = float(lr.max())
        group["lr_scale"] = (lr / lr.max()).tolist() if lr.min() < lr.max() else None
        self._checked_prox(group, k)
        agents = len(segments[0].tensors) if segments else 0
        group["params"] = [segment.tensors[agent] for agent in range(agents) for segment in segments]
        super().add_param_group(group)
        self._segments += segments
        self._first_lr.append(lr)

    def _checked_prox(self, group: dict[str, Any], k: int) -> Prox | None:
        prox = per_agent(group["prox"], k)
        if prox is not None and (reason := refusal(self._method, {"prox"})):
            raise ValueError(reason)
        self._check_group(group, prox)
        return prox

    def _facts(self) -> dict[str, Any]:
        """What must be the same on every rank. Step sizes and proxes are each agent's own."""
        facts: dict[str, Any] = {"the number of parameters": len(self._segments)}
        for n, segment in enumerate(self._segments):
            facts[f"the shape and dtype of parameter {n}"] = f"{segment.describe()} (group {segment.group})"
        for n, group in enumerate(self.param_groups):
            shared = [key for key in self.defaults if key not in ("lr", "prox")]
            facts |= {f"{key} of group {n}": np.asarray(group[key], float).tolist() for key in shared}
        return facts

    def _adopt(self, new: Sequence[Segment]) -> None:
        if self._init_sync:
            consensus.synchronise(new, self._network)
        while self._schedule.table.shape[1] < len(self.param_groups):
            self._schedule.add_group()
        self._lay_out()

    @torch.no_grad()
    def _lay_out(self) -> None:
        """Give the trained parameters their columns. A frozen one's state waits in `self.state`."""
        engine = self._engine
        before = {segment: state.held(self, segment) for segment in self._segments}
        self._layout = Layout(self._segments, engine)
        for segment, held in before.items():
            for name, rows in held.items():
                if not segment.trained:
                    for tensor, part in zip(segment.tensors, segment.split(rows.clone()), strict=True):
                        self.state[tensor][name] = part
                elif rows.shape[1:] == segment.shape:
                    engine.keep(name)
                    self._layout.state_of(segment)[name].copy_(rows.reshape(segment.k, -1))
        if engine.age:
            engine.recover()
        self._reconnect()

    def _reconnect(self) -> None:
        """Rebuild what rests on the graph or the state's tensors."""
        first = np.array(self._first_lr)
        self._coupling = Coupling(self._c, first, self._engine.rule, self._network, constant=False)
        self._sizes: tuple[list[Any], Steps] | None = None
        self._layout.connect()
        self._follow_groups(publish=True)

    def _follow_groups(self, publish: bool = False) -> None:
        """Notice a prox or a momentum that was set on a group, and show the state in `self.state`."""
        engine, names = self._engine, len(self._engine.state)
        for n, group in enumerate(self.param_groups):
            if n == len(self._proxes) or group["prox"] is not self._prox_specs[n]:
                self._proxes[n : n + 1] = [self._checked_prox(group, self._network.k)]
                self._prox_specs[n : n + 1] = [group["prox"]]
                for segment in self._layout.segments if "q" in engine.state else ():
                    if segment.group == n and self._proxes[n] is None:
                        self._layout.state_of(segment)["q"].zero_()
            for name in self._filter_state(group) + (() if self._proxes[n] is None else ("q",)):
                engine.keep(name)
        for segment in self._layout.segments if publish or len(engine.state) != names else ():
            for name, rows in self._layout.state_of(segment).items():
                for tensor, part in zip(segment.tensors, segment.split(rows), strict=True):
                    self.state[tensor][name] = part

    def _current_layout(self) -> Layout:
        """The layout, made anew (with all ranks) if parameters were frozen, thawed, cast or moved."""
        if signature(self._segments) != self._layout.signature:
            with self.ranks.together("freezing, thawing or casting parameters"):
                state_like(self._segments)
            self.ranks.agree(self._facts())
            self._lay_out()
        return self._layout

    def _alpha(self) -> np.ndarray:
        k = self._network.k
        return np.array([per_agent_steps(g["lr"], k) * (g["lr_scale"] or 1.0) for g in self.param_groups])

    def _step_sizes(self) -> tuple[Steps, np.ndarray | None]:
        """The coming step's sizes, and for each group and agent whether they have leapt up, if any has."""
        key = [lr if type(lr := group["lr"]) is float else object() for group in self.param_groups]
        if self._sizes is not None and key == self._sizes[0]:
            return self._sizes[1], None
        alpha = self._alpha()
        slack, leapt = self._schedule.follow(alpha, self._coupling.first)
        self._sizes = key, self._coupling.steps(alpha, slack)
        return self._sizes[1], leapt if leapt.any() else None

    def _begin(self, idle: bool = False) -> Step:
        if not self._looked_for_ddp:
            self._looked_for_ddp = True
            parsing.warn_if_in_ddp(self._segments)
        if self._joining is not None and not idle:
            self._joining.announce()
        self._current_layout()
        self._follow_groups()
        return Step(self, idle)

    @torch.no_grad()
    def _step(self, idle: bool = False) -> None:
        step, self._begun = self._begun, None
        if step is None:
            step = self._begin(idle)
            step.inspect(range(len(step.segments)))
        if not (idle or self._warned_of_no_gradient) and self.ranks.size == 1 and not self._has_gradient():
            self._warned_of_no_gradient = True
            warnings.warn(
                "step() found no gradient at all; call backward() first, and build the optimizer anew if the "
                "model's parameters were replaced (as load_state_dict(assign=True) does)",
                stacklevel=5,
            )
        step.finish()

    def _has_gradient(self) -> bool:
        return any(t.grad is not None for segment in self._layout.segments for t in segment.tensors)

    def _pack(self) -> dict[str, Any]:
        self._watch.check(self._network.first, wait=True)
        return state.pack(self)

    @torch.no_grad()
    def _change(self, change: NetworkChange) -> None:
        layout, like = self._current_layout(), self._engine.like
        joining = layout.segments if len(change.add) else []
        x = torch.cat(
            [like.new_empty(self._network.k, 0), *(s.rows().reshape(s.k, -1) for s in joining)], dim=1
        )
        self._engine.change(change, x)
        for segment, rows in zip(joining, x.split(layout.widths, dim=1) if joining else (), strict=True):
            segment.assign(rows)
        for segment in self._segments:
            for tensor in segment.tensors if not segment.trained else ():
                self.state.get(tensor, {}).pop("d", None)
        self._reconnect()
