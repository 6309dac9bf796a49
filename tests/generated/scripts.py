"""A plan as the training script that a user would write: for torch on the pooled batch, and for torchnids."""

import io
import random
import tempfile
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import nn

import torchnids
from tests.generated.plans import OPTIMIZERS, TOPOLOGIES
from tests.generated.problem import LAYERS, ROWS, Model, batch, mask_for
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, checkpoint, prox


def from_every_rank(value):
    if not dist.is_initialized():
        return [value]
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


class Script:
    """What all scripts share: the events, and the loop. `models` are this process's, and `own` its agents.

    A subject sets `training`, which is what `torchnids.checkpoint` is given.
    """

    def __init__(self, plan):
        self.plan, self.steps = plan, 0
        self.frozen, self.masked, self.skipped = set(), set(), set()
        self.present, self.topology = set(range(plan.agents)), plan.topology
        self.late_share = self.overflowing = None
        self.own = self.own_agents()
        self.build()

    def own_agents(self):
        rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        return list(range(self.plan.agents * rank // size, self.plan.agents * (rank + 1) // size))

    def build(self):
        """Start as a new process would, with the layers frozen and the groups added as they now are."""
        self.models = self.make_models()
        self._set_requires_grad()
        self.lrs = []
        keywords = OPTIMIZERS[self.plan.optimizer] | {"weight_decay": self.plan.weight_decay}
        self.optimizers = self.make_optimizers(self._groups(late=False, share_of_lr=1.0), keywords)
        if self.late_share:
            self._add_late_group()
        self.scaler = torch.amp.GradScaler("cpu", init_scale=4.0, enabled=self.plan.has("overflow"))

    def run(self, steps):
        for _ in range(steps):
            # An overflow comes last, since it must be of an agent that takes part in the step.
            for event in sorted(self.plan.events, key=lambda event: event.kind == "overflow"):
                if event.is_due(self.steps):
                    getattr(self, event.kind)(event.argument)
            self.step()
        return self

    def step(self):
        for model in self.models:
            model.zero_grad()
        self.scaler.scale(self.loss()).backward()
        for model in self.models:
            self.mask_gradients(model)
        for optimizer in self.optimizers:
            if self.plan.clip:
                self.scaler.unscale_(optimizer)
                self.clip(optimizer)
            self.scaler.step(optimizer)
        self.scaler.update()
        self.steps, self.overflowing = self.steps + 1, None

    def loss(self):
        return sum(self.losses(model, agent) for model, agent in zip(self.models, self.own, strict=True))

    def losses(self, model, agents):
        """The loss of each of a tuple of `agents`, or of one."""
        everyone = agents if isinstance(agents, tuple) else (agents,)
        *inputs, targets = batch(
            agents, tuple(tuple(self.uses(one, layer) for layer in LAYERS) for one in everyone)
        )
        losses = (model(*inputs) - targets).square().sum((-2, -1)) / (2 * ROWS)
        return losses * torch.inf if self.overflowing in everyone else losses

    def uses(self, agent, layer):
        skips = (layer, "all") in self.skipped or (agent % 2 == 1 and (layer, "odd") in self.skipped)
        return agent in self.present and not skips

    def mask_gradients(self, model):
        for weight in (getattr(model, layer).weight for layer in self.masked):
            if weight.grad is not None:
                weight.grad = weight.grad.to_dense() * mask_for(weight)

    def values(self):
        """A row for each agent of every rank."""
        return torch.cat(from_every_rank(self.own_values()))

    def own_values(self):
        return torch.stack(
            [nn.utils.parameters_to_vector(model.parameters()) for model in self.models]
        ).detach()

    def make_models(self):
        return [Model(self.plan.foreign_layer, self.plan.sparse) for _ in self.own]

    def make_optimizers(self, groups, keywords):
        kind = torch.optim.AdamW if self.plan.optimizer == "adamw" else torch.optim.SGD
        return [kind([group], **keywords) for group in groups]

    def share_out(self, parameters):
        """From a list for each model, to what each optimizer is given."""
        return parameters

    def clip(self, optimizer):
        nn.utils.clip_grad_norm_(
            [p for group in optimizer.param_groups for p in group["params"]], self.plan.clip
        )

    # The events.

    def freeze(self, layer):
        self.frozen ^= {layer}
        self._set_requires_grad()

    def skip(self, layer_and_who):
        self.skipped ^= {layer_and_who}

    def mask(self, layer):
        self.masked ^= {layer}

    def add_group(self, share_of_lr):
        if not self.late_share:
            self.late_share = share_of_lr
            self._add_late_group()

    def set_lr(self, factor):
        for optimizer, number, full, lr in self.lrs:
            if self.plan.tensor_lr:
                lr.fill_(factor * full)
            else:
                self.optimizers[optimizer].param_groups[number]["lr"] = factor * full

    def come_or_go(self, agent):
        self.set_agents(self.present ^ {agent % self.plan.agents} or self.present)

    def sample_agents(self, seed):
        everyone = range(self.plan.agents)
        self.set_agents(
            set(random.Random(1000 * seed + self.steps).sample(everyone, (len(everyone) + 1) // 2))
        )

    def set_agents(self, present):
        self.present = present

    def rewire(self, shift):
        self.topology = TOPOLOGIES[(TOPOLOGIES.index(self.topology) + shift) % len(TOPOLOGIES)]

    def overflow(self, agent):
        self.overflowing = sorted(self.present)[agent % len(self.present)]

    def resume(self, how):
        if how == "checkpoint":
            with _shared_folder() as folder:
                checkpoint.save(folder, self.training, self.models, scaler=self.scaler)
                self.build()
                checkpoint.load(folder, self.training, self.models, scaler=self.scaler)
        else:
            torch.save([part.state_dict() for part in self._parts()], file := io.BytesIO())
            self.build()
            for part, state in zip(self._parts(), torch.load(io.BytesIO(file.getvalue())), strict=True):
                part.load_state_dict(state)
        for entry in self.lrs:  # Loading replaces a group's tensor, as in torch.
            loaded = self.optimizers[entry[0]].param_groups[entry[1]]["lr"]
            entry[3] = loaded if torch.is_tensor(loaded) else entry[3]

    def _parts(self):
        return list(dict.fromkeys([*self.models, *self.optimizers, self.training, self.scaler]))

    def _set_requires_grad(self):
        for model in self.models:
            for name, parameter in model.named_parameters():
                parameter.requires_grad_(name.partition(".")[0] not in self.frozen)

    def _add_late_group(self):
        for optimizer, group in zip(self.optimizers, self._groups(True, self.late_share), strict=True):
            optimizer.add_param_group(group)

    def _groups(self, late, share_of_lr):
        """A group for each optimizer: of the late layer, or of all the others."""
        full, groups = OPTIMIZERS[self.plan.optimizer]["lr"] * self.plan.lr_factor * share_of_lr, []
        each = [
            [p for name, p in m.named_parameters() if name.startswith("late") == late] for m in self.models
        ]
        for optimizer, parameters in enumerate(self.share_out(each)):
            lr = torch.tensor(full, dtype=torch.float64) if self.plan.tensor_lr else full
            self.lrs.append([optimizer, int(late), full, lr])
            groups.append({"params": parameters, "lr": lr})
        return groups


class Pooled(Script):
    """torch alone, on the rows of all agents that are present. L1 is proximal gradient descent's."""

    def own_agents(self):
        return [0]

    def make_models(self):
        return [Model()]

    def loss(self):
        return self.losses(self.models[0], tuple(sorted(self.present))).mean()

    def resume(self, how):
        """It is never broken off."""

    def step(self):
        taken = self.overflowing not in self.present
        super().step()
        for group in self.optimizers[0].param_groups if self.plan.l1 and taken else ():
            for parameter in (p for p in group["params"] if p.grad is not None):
                parameter.data = nn.functional.softshrink(parameter.data, float(group["lr"]) * self.plan.l1)

    def values(self):
        return self.own_values()


class Modules(Script):
    """Our optimizers, with a module for each agent."""

    def make_optimizers(self, groups, keywords):
        plan = self.plan
        network = {"topology": plan.topology, "gossip": plan.gossip, "fused": plan.fused, **plan.options}
        kind = NIDSAdamW if plan.optimizer == "adamw" else NIDSOptimizer
        self.training = kind(groups, prox=prox.L1(plan.l1) if plan.l1 else None, **keywords, **network)
        return [self.training]

    def share_out(self, parameters):
        return [parameters if len(parameters) > 1 else parameters[0]]

    def clip(self, optimizer):
        optimizer.clip_grad_norm_(self.plan.clip)

    def set_agents(self, present):
        if present - self.present:
            self._change(self.training.add_agents, sorted(present - self.present))
        if self.present - present:
            self._change(self.training.remove_agents, sorted(self.present - present))
        self.present = present

    def rewire(self, shift):
        super().rewire(shift)
        self._change(lambda topology=self.topology: self.training.set_topology(topology))

    def _change(self, change, *agents):
        try:
            change(*agents)
        except ValueError as error:
            if "would split the graph" not in str(error):
                raise
            change(*agents, topology="complete")


class Stacked(Modules):
    """Our optimizers, with one `Replicas` for all agents of a process."""

    def make_models(self):
        return [Replicas(Model(self.plan.foreign_layer), len(self.own))]

    def loss(self):
        return self.losses(self.models[0], tuple(self.own)).sum()

    def own_values(self):
        return torch.cat([parameter.detach().flatten(1) for parameter in self.models[0].parameters()], dim=1)


class Federated(Script):
    """torch's own optimizer for each agent, under `federate`."""

    def make_models(self):
        plan = self.plan
        torch_takes_sparse = plan.optimizer == "sgd" and not (plan.weight_decay or plan.clip)
        return [Model(plan.foreign_layer, plan.sparse and torch_takes_sparse) for _ in self.own]

    def make_optimizers(self, groups, keywords):
        optimizers = super().make_optimizers(groups, keywords)
        self.training = torchnids.federate(
            self.models, *optimizers, topology=self.plan.topology, **self.plan.options
        )
        return optimizers


SUBJECTS = {"modules": Modules, "replicas": Stacked, "federate": Federated}


def start(plan):
    return SUBJECTS[plan.subject](plan)


@contextmanager
def _shared_folder():
    with tempfile.TemporaryDirectory() as own:
        yield from_every_rank(own)[0]
        from_every_rank(None)  # Nobody is still reading it.
