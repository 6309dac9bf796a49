"""What each rank does in test_own_optimizers.py: the other tests' scripts, with others' optimizers."""

from functools import partial
from itertools import pairwise
from unittest import mock

import torch
from accelerate import Accelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.functional import mse_loss
from transformers import Trainer

from tests.adapters import cases, lightning_ranks, script_ranks, trainer_ranks
from tests.adapters.cases import EQUAL, UNEQUAL, flat, held_out, loader
from tests.adapters.trainer_ranks import Regression, Table, Texts
from tests.sites import NAMES
from torchnids import connect, keep_private
from torchnids.huggingface import NIDSTrainer, prepare
from torchnids.lightning import NIDSStrategy
from torchnids.optim.federated import FederatedRun

RMSPROP = partial(torch.optim.RMSprop, lr=0.01)


def trainer_beside_ddp(rank, folder):
    options = {"optim": "adafactor", "gradient_accumulation_steps": 3, "max_grad_norm": 0.1}
    options |= {"train_sampling_strategy": "sequential", "weight_decay": 0.1, "num_train_epochs": 2}
    results = []
    for kind, data in [(Trainer, trainer_ranks.interleaved(Texts, EQUAL)), (NIDSTrainer, Texts(rank, 24))]:
        run = trainer_ranks.trainer(folder, trainer_ranks.llama(rank), data, kind=kind, **options)
        run.train()
        results.append(flat(run.model))
    assert type(run.optimizer.optimizer).__name__ == "Adafactor"
    return *results, run.federated_run.steps, run.model


def lightning_beside_ddp(rank, _):
    results = []
    for options in [{"strategy": "ddp", "use_distributed_sampler": False}, {}]:
        module = lightning_ranks.Module(RMSPROP, cases.network(seed=rank), "estimated")
        options |= {"gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"}
        run = lightning_ranks.trainer(max_epochs=2, accumulate_grad_batches=3, **options)
        run.fit(module, loader(rank, EQUAL))
        results.append(flat(module))
    return *results, run.strategy.federated_run.steps, module


def script_beside_ddp(framework, rank, _):
    results = []
    for stock in (True, False):
        data = loader(rank, (16, 16, 16), generator=torch.Generator().manual_seed(rank))
        script = script_ranks.SCRIPTS[framework](RMSPROP, cases.network(rank), data, held_out(rank), stock)
        results.append(script.train(2))
    owner = script.accelerator if framework == "accelerate" else script.fabric.strategy
    return *results, owner.federated_run.steps, None


def beside_ddp(rank, folder, framework):
    scenarios = {"trainer": trainer_beside_ddp, "lightning": lightning_beside_ddp}
    *results, model = scenarios.get(framework, partial(script_beside_ddp, framework))(rank, folder)
    if model is not None and rank == 0:  # After training, one rank may take a gradient by itself.
        next(model.parameters()).sum().backward()
    return results


def wide_network(seed):
    """Its middle layer is large enough to be sent as factors."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 24), nn.BatchNorm1d(24), nn.Linear(24, 24), nn.Linear(24, 1)).double()


def compressed_run(framework, site, folder, resume):
    """Two epochs with `compression="rank1"`, from the start or from the third step."""
    model, data = wide_network(site + 5 * resume), loader(site, drop_last=True)
    if framework == "trainer":
        options = {"save_strategy": "steps", "save_steps": 3, "num_train_epochs": 2}
        options |= {"extras": {"compression": "rank1"}, "dataloader_drop_last": True}
        run = trainer_ranks.trainer(folder, Regression(model), Table(site, UNEQUAL[site]), **options)
        run.train(str(folder / "checkpoint-3") if resume else None)
        return model
    if framework == "lightning":
        saving = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=3)
        run = lightning_ranks.trainer(NIDSStrategy(compression="rank1"), max_epochs=2, callbacks=[saving])
        run.fit(
            lightning_ranks.Module(RMSPROP, model), data, ckpt_path=folder / "step=3.ckpt" if resume else None
        )
        return model
    script = script_ranks.SCRIPTS[framework](RMSPROP, model, data, held_out(site), compression="rank1")
    if resume:
        script.load(folder / "step-3")
        script.step = 3
    script.train(2, None if resume else folder)
    return model


def resuming(rank, folder, framework):
    unbroken = compressed_run(framework, rank, folder, resume=False)
    sent = []  # After each step. Set-up and checkpoints send something too, so the quietest step counts.
    with mock.patch.object(FederatedRun, "_call_round_hooks", lambda run: sent.append(run.bytes_sent)):
        resumed = compressed_run(framework, rank, folder, resume=True)
    dense = 8 * sum(parameter.numel() for parameter in unbroken.parameters())
    return flat(unbroken), flat(resumed), min(after - before for before, after in pairwise(sent)) / dense


def as_secure_sites(rank, folder, framework, file, site_of_rank):
    site = site_of_rank[rank]
    with connect(file, NAMES[site], timeout=60):
        if framework == "trainer":
            model, rows = Regression(cases.network(rank)), Table(site, UNEQUAL[site])
            options = {"optim": "adafactor", "num_train_epochs": 1, "gradient_accumulation_steps": 2}
            options |= {"save_strategy": "epoch", "eval_strategy": "epoch", "load_best_model_at_end": True}
            run = trainer_ranks.trainer(folder / NAMES[site], model, rows, Table(site, 4, seed=1), **options)
            run.train()
            return model.state_dict(), run.evaluate()["eval_loss"]
        module = lightning_ranks.Module(RMSPROP, cases.network(rank), "plateau")
        saving = ModelCheckpoint(folder / NAMES[site], monitor="val_error")
        run = lightning_ranks.trainer(max_epochs=1, accumulate_grad_batches=2, callbacks=[saving])
        run.fit(module, loader(site), torch.utils.data.DataLoader(cases.Rows(site, 4, seed=1), 2))
        return module.net.state_dict(), float(run.callback_metrics["val_loss"])


def line_search(rank, _):
    make = partial(torch.optim.LBFGS, max_iter=30, line_search_fn="strong_wolfe", tolerance_change=1e-14)
    module = lightning_ranks.Module(make, nn.Linear(3, 1).double(), None)
    lightning_ranks.trainer(max_epochs=1).fit(
        module, torch.utils.data.DataLoader(cases.Rows(rank, UNEQUAL[rank]), 99)
    )
    return flat(module)


def two_models_and_a_private_head(rank, _):
    """The models and optimizers come in several calls, and one clip takes shared and private gradients."""
    torch.manual_seed(rank)
    first, second = nn.Linear(3, 4).double(), nn.Sequential(nn.Linear(4, 2), nn.Linear(2, 1)).double()
    keep_private(second[1])
    accelerator = Accelerator(cpu=True)
    _, one, data = prepare(accelerator, first, RMSPROP(first.parameters()), loader(rank))
    other, _ = accelerator.prepare(torch.optim.SGD(second.parameters(), 0.1), second)

    def train():
        for x, y in data:
            accelerator.backward(mse_loss(second(first(x)), y))
            accelerator.clip_grad_norm_([*first.parameters(), *second.parameters()], 0.1)
            for optimizer in (one, other):
                optimizer.step()
                optimizer.zero_grad()
            shared.append(torch.cat([flat(first), flat(second[0])]))

    shared = []
    return cases.warnings_of(train), torch.stack(shared), flat(second[1])
