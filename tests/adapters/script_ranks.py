"""What each rank does in test_scripts.py: one loop, written for Fabric and for Accelerate."""

import logging
from functools import partial
from itertools import islice

import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.data_loader import prepare_data_loader
from accelerate.state import AcceleratorState
from lightning.fabric import Fabric
from lightning.fabric.plugins import MixedPrecision
from safetensors.torch import load_file
from torch.nn.functional import mse_loss
from torch.optim.lr_scheduler import ExponentialLR, LambdaLR
from torch.utils.data import DataLoader

from tests.adapters import cases
from tests.adapters.cases import EQUAL, UNEQUAL, flat, held_out, loader
from torchnids import NIDSAdamW, NIDSOptimizer
from torchnids.huggingface import prepare
from torchnids.lightning import NIDSFabricStrategy

logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
THEIRS = partial(torch.optim.AdamW, lr=0.01)
OURS = partial(NIDSAdamW, lr=0.01, timeout=60)
ACCUMULATE = 2


class Script:
    """Trains for some epochs, with accumulation, clipping and a scheduler, and saves after each step."""

    def __init__(self, make, model, data, validation, stock=False, scaler=None, **options):
        self.options = options
        self.step, self.factor, self.scaler = 0, lambda step: 1.0, scaler
        self.set_up(make, model, data, validation, stock)

    def train(self, epochs, folder=None):
        steps_an_epoch = -(-len(self.data) // ACCUMULATE)
        first, skip = divmod(self.step, steps_an_epoch)
        for epoch in range(first, epochs):
            for number, (x, y) in self.batches(skip * ACCUMULATE if epoch == first else 0):
                steps = (number + 1) % ACCUMULATE == 0 or number + 1 == len(self.data)
                self.learn(x, y, steps)
                self.step += steps
                if steps and folder:
                    self.save(folder / f"step-{self.step}")
        return flat(self.model.state_dict())

    def loss(self, x, y):
        return mse_loss(self.model(x), y) * self.factor(self.step)


class FabricScript(Script):
    def set_up(self, make, model, data, validation, stock):
        plugins = [MixedPrecision("16-mixed", "cpu", self.scaler)] if self.scaler else None
        devices = dist.get_world_size() if dist.is_initialized() else 1
        strategy = "ddp" if stock else NIDSFabricStrategy(**self.options)
        self.fabric = fabric = Fabric(accelerator="cpu", strategy=strategy, devices=devices, plugins=plugins)
        fabric.launch()
        self.data, self.validation = fabric.setup_dataloaders(
            data, validation, use_distributed_sampler=not stock
        )
        optimizer = make(model.parameters())
        self.scheduler = ExponentialLR(optimizer, 0.95)
        self.model, self.optimizer = fabric.setup(model, optimizer)

    def batches(self, skip):
        return islice(enumerate(self.data), skip, None)

    def learn(self, x, y, steps):
        with self.fabric.no_backward_sync(self.model, enabled=not steps):
            self.fabric.backward(self.loss(x, y) / ACCUMULATE)
        if steps:
            self.fabric.clip_gradients(self.model, self.optimizer, max_norm=0.5, error_if_nonfinite=False)
            self.optimizer.step()
            self.optimizer.zero_grad()
            self.scheduler.step()

    def state(self):
        return {"model": self.model, "optimizer": self.optimizer, "scheduler": self.scheduler}

    def save(self, path):
        self.fabric.save(path, self.state())

    def load(self, path):
        assert self.fabric.load(path, self.state()) == {}

    def saved(self, path):
        return flat(torch.load(path)["model"])

    def validate(self):
        self.model.eval()
        with torch.no_grad():
            sums = sum(
                torch.stack([(self.model(x) - y).square().sum(), y.new_tensor(len(y))])
                for x, y in self.validation
            )
        self.model.train()
        total, rows = self.fabric.all_reduce(sums, reduce_op="sum")
        return (total / rows).item()

    def meet(self):
        self.fabric.barrier()

    def clip_by_value(self):
        self.fabric.clip_gradients(self.model, self.optimizer, clip_val=1.0)


class AccelerateScript(Script):
    def set_up(self, make, model, data, validation, stock):
        self.accelerator = accelerator = Accelerator(cpu=True, gradient_accumulation_steps=ACCUMULATE)
        if self.scaler:  # What mixed_precision="fp16" sets up on a GPU.
            accelerator.scaler, accelerator.native_amp = self.scaler, True
            AcceleratorState()._mixed_precision = "fp16"
        optimizer = make(model.parameters())
        objects = model, optimizer, ExponentialLR(optimizer, 0.95 ** (1 / accelerator.num_processes))
        if stock:
            self.model, self.optimizer, self.scheduler = accelerator.prepare(*objects)
            self.data = prepare_data_loader(data, accelerator.device, num_processes=1, process_index=0)
        else:
            prepared = prepare(accelerator, *objects, data, validation, **self.options)
            self.model, self.optimizer, self.scheduler, self.data, self.validation = prepared

    def batches(self, skip):
        return enumerate(self.accelerator.skip_first_batches(self.data, skip) if skip else self.data, skip)

    def learn(self, x, y, steps):
        with self.accelerator.accumulate(self.model):
            self.accelerator.backward(self.loss(x, y))
            assert self.accelerator.sync_gradients == steps
            if steps:
                self.accelerator.clip_grad_norm_(self.model.parameters(), 0.5)
            self.optimizer.step()
            self.scheduler.step()
            self.optimizer.zero_grad()

    def save(self, path):
        self.accelerator.save_state(path)

    def load(self, path):
        self.accelerator.load_state(path)

    def saved(self, path):
        return flat(load_file(path / "model.safetensors"))

    def validate(self):
        self.model.eval()
        with torch.no_grad():
            gather = self.accelerator.gather_for_metrics
            pairs = [(gather(self.model(x)), gather({"y": y})["y"]) for x, y in self.validation]
        self.model.train()
        return mse_loss(*map(torch.cat, zip(*pairs, strict=True))).item()

    def meet(self):
        self.accelerator.wait_for_everyone()

    def clip_by_value(self):
        self.accelerator.clip_grad_value_(self.model.parameters(), 1.0)


SCRIPTS = {"fabric": FabricScript, "accelerate": AccelerateScript}


def against_ddp(rank, _, framework, half):
    results, dtype = [], torch.float32 if half else torch.float64
    for make, stock in [(THEIRS, True), (partial(OURS, gossip="exact", topology="path"), False)]:
        scaler = torch.amp.GradScaler("cpu", init_scale=256.0) if half else None
        data = loader(rank, (20, 20, 20), dtype=dtype, generator=torch.Generator().manual_seed(rank))
        script = SCRIPTS[framework](
            make, cases.network(rank, dtype=dtype), data, held_out(rank), stock, scaler
        )
        script.factor = partial(cases.overflow, rank) if half else script.factor
        weights = script.train(3)
        results.append((weights, script.optimizer.param_groups[0]["lr"], half and scaler.get_scale()))
    return results


def resuming(rank, folder, framework, gossip):
    def script(seed):
        model = cases.network(seed + rank, batch_norm=True)
        data = loader(rank, drop_last=True, generator=torch.Generator().manual_seed(seed) if rank else None)
        return SCRIPTS[framework](partial(OURS, gossip=gossip), model, data, held_out(rank))

    first = script(0)
    unbroken, resumed = first.train(3, folder), {}
    for step in (4, 6, 12):
        again = script(7)
        again.load(folder / f"step-{step}")
        again.step = step
        resumed[step] = again.train(3)
    return unbroken, resumed, first.saved(folder / "step-12")


def reading(rank, _, framework):
    counts = []
    for scale in (1, 3):
        data, validation = loader(rank, [scale * size for size in UNEQUAL]), held_out(rank)
        script = SCRIPTS[framework](OURS, cases.network(), data, validation)
        with cases.collectives() as calls:
            script.train(1)
        counts.append(sum(calls.values()))
    loss = script.validate()
    return counts, script.step, dict(data.dataset.read), loss, script.model.state_dict()


def interrupted(rank, _, framework):
    """Judging the model, between epochs or after a `break`, must not change the run."""

    def run(judge):
        script = SCRIPTS[framework](OURS, cases.network(), loader(rank), held_out(rank))
        judged = []
        for _ in range(2):
            for number, (x, y) in islice(script.batches(0), 6):
                script.learn(x, y, number % 2 == 1)
                if judge and number == 3:
                    with torch.random.fork_rng():
                        judged.append((script.validate(), flat(script.model.state_dict())))
        apart = flat(script.model.state_dict())
        script.meet()
        return judged, apart, flat(script.model.state_dict())

    return run(judge=True), run(judge=False)


def editing(rank, _, framework):
    """A script's change to the consensus model, between epochs, is not undone."""
    model = cases.network()
    script = SCRIPTS[framework](OURS, model, loader(rank), held_out(rank))
    script.train(1)
    model[0].weight.data.zero_()
    for _ in script.data:
        return model[0].weight.detach().clone(), model[0].bias.detach().clone()


def looking(rank, _, framework):
    """The model after a look at one training batch, and during an evaluation on the training rows."""
    model = cases.network()
    script = SCRIPTS[framework](OURS, model, loader(rank, EQUAL), held_out(rank))
    seen = [script.train(1)]
    next(iter(script.data))
    seen.append(flat(model))
    model.eval()
    return [*seen, *(flat(model) for _ in script.data), flat(model)]


def mistakes(rank, _, framework):
    def script(make=OURS, data=None):
        return SCRIPTS[framework](
            make, cases.network(), loader(rank) if data is None else data, held_out(rank)
        )

    def train_on_held_out_rows():
        mistaken = script()
        for x, y in mistaken.validation:
            mistaken.learn(x, y, False)

    stock = SCRIPTS[framework](
        partial(NIDSOptimizer, lr=0.01), cases.network(), loader(rank, EQUAL), held_out(rank), stock=True
    )
    return {
        "clipping by value": cases.error_of(script().clip_by_value),
        "taken to be for evaluation": cases.error_of(train_on_held_out_rows),
        "no training batch": cases.error_of(lambda: script(data=DataLoader(cases.Rows(rank, rank), 4))),
        "repeats the rows of small sites": cases.warnings_of(lambda: list(script().data)),
        {"fabric": "NIDSFabricStrategy", "accelerate": "torchnids.huggingface.prepare"}[framework]: (
            cases.warnings_of(lambda: stock.train(1))
        ),
    }


def from_a_sample(rank, _, framework, sample):
    def script(seed):
        return SCRIPTS[framework](OURS, cases.network(seed), loader(rank), held_out(rank))

    unbroken, resumed = script(0).train(2), script(7)
    resumed.load(sample)
    resumed.step = 2
    return unbroken, resumed.train(2)


def through_the_stock_wrapper(rank, _):
    model, accelerator = cases.network(), Accelerator(cpu=True)
    ours, theirs = accelerator.prepare(OURS(model), THEIRS(model.parameters()))
    return ours.pooled_mean(rank), ours.steps, hasattr(theirs, "steps"), hasattr(ours, "backward_and_step")


def accelerate_mistakes(rank, folder):
    def script():
        return AccelerateScript(OURS, cases.network(), loader(rank), held_out(rank))

    def gather_each_batch():
        mistaken = script()
        return [mistaken.accelerator.gather(y) for _, y in mistaken.validation]

    def short_schedule():
        mistaken = script()
        schedule = LambdaLR(mistaken.optimizer.optimizer, lambda step: max(0, 1 - step / 4))
        mistaken.scheduler = mistaken.accelerator.prepare(schedule)
        mistaken.train(1)

    def damaged_file():
        saving = script()
        saving.save(folder / "damaged")
        if rank == 1:
            file = folder / "damaged" / "torchnids_state_1.pt"
            file.write_bytes(file.read_bytes()[:-100])
        script().load(folder / "damaged")

    wrapped, partly = Accelerator(cpu=True), script()
    wrapped.prepare(cases.network())
    return {
        "use gather_for_metrics": cases.error_of(gather_each_batch),
        "learning rate of 0": cases.warnings_of(short_schedule),
        "torchnids_state_1.pt cannot be read": cases.error_of(damaged_file),
        "already wrapped a model": cases.error_of(lambda: prepare(wrapped, loader(rank))),
        "takes the Accelerator first": cases.error_of(lambda: prepare(cases.network())),
        "cannot clip some of them": cases.error_of(
            lambda: partly.accelerator.clip_grad_norm_(partly.model[0].parameters(), 1.0)
        ),
    }
