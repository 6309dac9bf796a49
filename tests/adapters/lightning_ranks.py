"""What each rank does in test_lightning.py."""

import logging
import shutil
from functools import partial

import lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import (
    BackboneFinetuning,
    EarlyStopping,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.nn.functional import mse_loss
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, IterableDataset
from torchmetrics import MeanAbsoluteError

from tests.adapters import cases
from tests.adapters.cases import EQUAL, UNEQUAL, flat, held_out, loader
from torchnids import NIDSAdamW, NIDSOptimizer, keep_private
from torchnids.lightning import NIDSStrategy

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
SGD = {"lr": 0.02, "momentum": 0.9}
OURS = partial(NIDSOptimizer, **SGD, timeout=60)


class Module(lightning.LightningModule):
    def __init__(self, make=OURS, net=None, schedule="cosine", factor=lambda step: 1.0):
        super().__init__()
        self.net = cases.network() if net is None else net
        self.make, self.schedule, self.factor = make, schedule, factor
        self.error = MeanAbsoluteError()
        self.validated = []

    def training_step(self, batch, _):
        loss = mse_loss(self.net(batch[0]), batch[1])
        self.log("train_loss", loss, sync_dist=True)
        return loss * self.factor(self.global_step)

    def validation_step(self, batch, _):
        prediction = self.net(batch[0])
        self.log("val_loss", mse_loss(prediction, batch[1]), prog_bar=True)
        self.error.update(prediction, batch[1])
        self.log("val_error", self.error)

    def on_validation_end(self):
        figures = {name: float(value) for name, value in self.trainer.callback_metrics.items()}
        self.validated.append((figures, {name: value.clone() for name, value in self.state_dict().items()}))

    def configure_optimizers(self):
        optimizer = self.make(self.parameters())
        if self.schedule == "plateau":
            scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0, threshold=0.2)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}
        if self.schedule is None:
            return optimizer
        steps = self.trainer.estimated_stepping_batches if self.schedule == "estimated" else 30
        scheduler = lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def trainer(strategy=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    devices = dist.get_world_size() if dist.is_initialized() else 1
    options = quiet | {"enable_checkpointing": "callbacks" in options} | options
    return lightning.Trainer(
        accelerator="cpu", devices=devices, strategy=strategy or NIDSStrategy(), **options
    )


def against_ddp(rank, _):
    results = {}
    for name, theirs, ours in [
        ("sgd", partial(torch.optim.SGD, **SGD), partial(OURS, gossip="exact", topology="path")),
        ("adamw", partial(torch.optim.AdamW, lr=0.01), partial(NIDSAdamW, lr=0.01, gossip="exact")),
    ]:
        results[name] = []
        for make, options in [(theirs, {"strategy": "ddp", "use_distributed_sampler": False}), (ours, {})]:
            module = Module(make, cases.network(seed=rank), "estimated")
            run = trainer(max_epochs=3, gradient_clip_val=0.5, accumulate_grad_batches=4, **options)
            run.fit(module, loader(rank, EQUAL), held_out(0))
            results[name].append(flat(module))
    return results


def half_precision(rank, _):
    results = []
    for make, options in [
        (partial(torch.optim.SGD, **SGD), {"strategy": "ddp", "use_distributed_sampler": False}),
        (partial(OURS, gossip="exact"), {}),
        (OURS, {}),
    ]:
        module = Module(make, cases.network(dtype=torch.float32), factor=partial(cases.overflow, rank))
        scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
        plugin = MixedPrecision("16-mixed", "cpu", scaler)
        run = trainer(max_epochs=3, gradient_clip_val=0.5, plugins=[plugin], **options)
        run.fit(module, loader(rank, EQUAL, dtype=torch.float32))
        results.append(
            (flat(module), scaler.get_scale(), module.trainer.lr_scheduler_configs[0].scheduler._last_lr)
        )
    return results


def least_squares(rank, _, weighting):
    module = Module(partial(NIDSOptimizer, lr=0.1, momentum=0.5), nn.Linear(3, 1).double(), None)
    rows = cases.Rows(rank, UNEQUAL[rank])
    run = trainer(NIDSStrategy(weighting=weighting), max_epochs=1)
    run.fit(module, _Repeats(rows))
    return flat(module)


class _Repeats:
    """150 batches, each of all the rows."""

    def __init__(self, rows):
        self.dataset = rows

    def __len__(self):
        return 150

    def __iter__(self):
        return iter([(self.dataset.x, self.dataset.y)] * 150)


def reading(rank, _):
    counts = []
    for scale in (1, 3):
        data = loader(rank, [scale * size for size in UNEQUAL])
        validation = DataLoader(cases.Rows(rank, scale * cases.HELD_OUT[rank]), cases.BATCH)
        run = trainer(max_epochs=1, num_sanity_val_steps=0, gradient_clip_val=1.0, max_time={"hours": 1})
        with cases.collectives() as calls:
            run.fit(Module(), data, validation)
        counts.append(sum(calls.values()))
    return counts, run.global_step, dict(data.dataset.read), dict(validation.dataset.read)


def deciding(rank, folder):
    module = Module(net=cases.network(batch_norm=True), schedule="plateau")
    best = ModelCheckpoint(folder / "best", "{val_loss:.6f}", monitor="val_loss", save_last="link")
    by_step = ModelCheckpoint(
        folder / "steps", "{train_loss:.6f}", monitor="train_loss", every_n_train_steps=5
    )
    stopping = EarlyStopping("val_loss", patience=2, min_delta=0.05)
    run = trainer(max_epochs=30, callbacks=[best, by_step, stopping], enable_progress_bar=True)
    run.fit(module, loader(rank, drop_last=True), held_out(rank))
    left, lr = flat(module), run.optimizers[0].param_groups[0]["lr"]
    validated = module.validated[1:]
    (tested,) = run.validate(module, held_out(rank), ckpt_path="best", verbose=False)
    return {
        "validated": validated,
        "left": left,
        "decisions": (run.current_epoch, lr, best.best_model_path, by_step.best_model_path),
        "best": torch.load(best.best_model_path)["state_dict"],
        "tested": tested["val_loss"],
        "files": sorted(file.name.partition(".ckpt")[2] for file in (folder / "steps").iterdir()),
    }


def resuming(rank, folder, gossip, schedule):
    def fit(seed, saving=None, resume=None, epochs=3):
        make = partial(NIDSAdamW, lr=0.01, gossip=gossip, timeout=60)
        module = Module(make, cases.network(seed + rank, batch_norm=True), schedule)
        options = {"callbacks": saving} if saving else {}
        run = trainer(max_epochs=epochs, accumulate_grad_batches=2, gradient_clip_val=1.0, **options)
        run.fit(module, loader(rank, drop_last=True), held_out(rank), ckpt_path=resume)
        return flat(module), run

    by_epoch = ModelCheckpoint(folder, "epoch-{step}", save_top_k=-1)
    by_step = ModelCheckpoint(folder, "batch-{step}", save_top_k=-1, every_n_train_steps=2)
    unbroken, _ = fit(0, [by_epoch, by_step])
    left, run = fit(0, epochs=2)
    run.save_checkpoint(folder / "after.ckpt")
    names = ("epoch-step=4", "epoch-step=12", "batch-step=6", "after")
    if schedule != "plateau":  # From an epoch's last batch, Lightning resumes without that validation.
        names += ("batch-step=4",)
    resumed = {name: fit(7, resume=folder / f"{name}.ckpt")[0] for name in names}
    return unbroken, resumed, left, flat(torch.load(folder / "after.ckpt")["state_dict"])


def resuming_from_one_file(rank, folder):
    run = trainer(max_epochs=1)
    run.fit(Module(), loader(rank))
    run.save_checkpoint(folder / "all.ckpt")
    shutil.copy(folder / "all.ckpt", folder / f"one-{rank}.ckpt")
    module = Module()
    warned = cases.warnings_of(
        lambda: trainer(max_epochs=2).fit(module, loader(rank), ckpt_path=folder / f"one-{rank}.ckpt")
    )
    return warned, flat(module)


class TwoOptimizers(lightning.LightningModule):
    """Two shared layers, each with its optimizer, and a head that is the site's own."""

    def __init__(self, rank):
        super().__init__()
        self.automatic_optimization = False
        torch.manual_seed(rank)
        self.first, self.second = nn.Linear(3, 4).double(), nn.Linear(4, 2).double()
        self.head = nn.Linear(2, 1).double()
        keep_private(self.head)

    def training_step(self, batch, _):
        for optimizer in self.optimizers():
            with optimizer.toggle_model():
                optimizer.zero_grad()
                self.manual_backward(mse_loss(self.head(self.second(self.first(batch[0]))), batch[1]))
                self.clip_gradients(optimizer, 1.0)
                optimizer.step()

    def configure_optimizers(self):
        shared = [OURS(layer.parameters()) for layer in (self.first, self.second)]
        return [*shared, torch.optim.SGD(self.head.parameters(), 0.01)]


def two_optimizers(rank, folder):
    unbroken, resumed = TwoOptimizers(rank), TwoOptimizers(rank + 5)
    torch.manual_seed(rank)
    saving = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    trainer(max_epochs=2, callbacks=[saving]).fit(unbroken, loader(rank))
    trainer(max_epochs=2).fit(resumed, loader(rank), ckpt_path=folder / "epoch=0.ckpt")
    return (
        torch.cat([flat(unbroken.first), flat(unbroken.second)]),
        flat(unbroken.head),
        flat(unbroken),
        flat(resumed),
    )


def thawing(rank, folder):
    """The backbone is thawed in the second epoch. Lightning does not thaw it again on resuming."""

    class Finetuned(Module):
        backbone = property(lambda self: self.net[0])

        def configure_optimizers(self):
            return self.make([parameter for parameter in self.parameters() if parameter.requires_grad])

    results, sgd = [], partial(torch.optim.SGD, **SGD)
    for name, make in {"theirs": sgd, "ours": partial(OURS, gossip="exact"), "federated": sgd}.items():
        for epochs, start in ((2, None), (3, folder / f"{name}.ckpt")):
            module, data = Finetuned(make, cases.network().eval()), loader(0, shuffle=False)
            module.net[3].p = 0
            options = {"callbacks": [BackboneFinetuning(1)], "enable_checkpointing": False}
            if name == "theirs":  # All have the same rows, so the backbone needs no averaging.
                options |= {"strategy": "ddp", "use_distributed_sampler": False}
            run = trainer(max_epochs=epochs, **options)
            run.fit(module, data, ckpt_path=start)
            run.save_checkpoint(folder / f"{name}.ckpt")
        results.append((flat(module), len(run.optimizers[0].param_groups)))
    return results


def one_site_decides(rank, folder):
    class Impatient(Module):
        def training_step(self, batch, number):
            self.trainer.should_stop |= (rank, self.global_step) == (1, 18)
            return super().training_step(batch, number)

        def on_validation_epoch_end(self):
            self.trainer.callback_metrics["own"] = torch.tensor(self.global_step * (1.0 if rank else -1.0))

    best = ModelCheckpoint(folder, monitor="own", mode="max")
    run = trainer(max_epochs=9, callbacks=[best])
    run.fit(Impatient(), loader(rank), held_out(rank))
    alone = partial(trainer(max_epochs=9).fit, Module(), loader(rank))
    error = cases.error_of(lambda: alone(ckpt_path=best.best_model_path if rank else None))
    return run.global_step, float(best.best_model_score), error


class Stream(IterableDataset):
    def __init__(self, site):
        self.rows = cases.Rows(site, UNEQUAL[site])

    def __iter__(self):
        return (self.rows[row] for row in range(len(self.rows)))


def streams(rank, _):
    module, run = Module(), trainer(max_steps=11)
    run.fit(module, DataLoader(Stream(rank), cases.BATCH), held_out(rank))
    return run.global_step, flat(module)


def refusals(rank, _):
    def fit(module=None, data=None, validation=None, **options):
        run = partial(trainer(**{"max_epochs": 1} | options).fit, module or Module())
        return cases.error_of(lambda: run(loader(rank) if data is None else data, validation))

    return {
        "lr of group 0 of optimizer 0 is 0.0": fit(Module(partial(torch.optim.SGD, lr=rank / 10))),
        "clipping by value": fit(gradient_clip_val=1.0, gradient_clip_algorithm="value"),
        "max_epochs is 1 on rank 0 but 2 on rank 1": fit(max_epochs=1 + rank),
        "set max_steps": fit(data=DataLoader(Stream(rank), 4)),
        "no training batch": fit(data=DataLoader(cases.Rows(rank, UNEQUAL[rank]), 8, drop_last=True)),
        "a batch to evaluate": fit(validation=DataLoader(cases.Rows(rank, rank), 4)),
        "StochasticWeightAveraging does not": fit(callbacks=[StochasticWeightAveraging(0.1)]),
        "that is a time": fit(val_check_interval={"seconds": 5}),
        'weighting must be "rows" or "sites"': cases.error_of(lambda: NIDSStrategy(weighting="row")),
    }


def stock_trainer(rank, _):
    def warned(strategy):
        return cases.warnings_of(lambda: trainer(strategy, max_epochs=1).fit(Module(), loader(rank, EQUAL)))

    return warned("ddp"), warned(None)
