"""What each rank does in test_trainer.py."""

from collections import Counter
from functools import partial

import torch
import torch.distributed as dist
import transformers
from accelerate.state import AcceleratorState
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import Dataset, IterableDataset
from transformers import EarlyStoppingCallback, LlamaConfig, LlamaForCausalLM, PrinterCallback, Trainer

from tests.adapters import cases
from tests.adapters.cases import EQUAL, HELD_OUT, UNEQUAL, flat
from torchnids import NIDSAdamW, NIDSOptimizer, keep_private
from torchnids.huggingface import NIDSTrainer

transformers.logging.set_verbosity_error()
transformers.utils.logging.disable_progress_bar()


class Texts(Dataset):
    """Each site has its own ten tokens, and its texts have their own length."""

    def __init__(self, site, count):
        self.tokens = torch.randint(10, (count, 8), generator=torch.Generator().manual_seed(site)) + 10 * site
        self.labels = self.tokens.clone()
        for row in range(count):
            self.labels[row, 3 + site + row % 3 :] = -100
        self.read = Counter()

    def __len__(self):
        return len(self.tokens)

    def __getitem__(self, row):
        self.read[row] += 1
        return {"input_ids": self.tokens[row], "labels": self.labels[row]}


class Table(cases.Rows):
    def __getitem__(self, row):
        return dict(zip(("x", "labels"), super().__getitem__(row), strict=True))


class Regression(nn.Module):
    def __init__(self, net, factor=None):
        super().__init__()
        self.net, self.factor, self.calls = net, factor, 0

    def forward(self, x, labels):
        prediction = self.net(x)
        loss = nn.functional.mse_loss(prediction, labels) * (self.factor(self.calls) if self.factor else 1)
        self.calls += 1
        return {"loss": loss, "logits": prediction}


def llama(seed, lora=False):
    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=30, attention_dropout=0.1, **sizes)).double()
    if lora:
        config = LoraConfig(r=2, target_modules=["q_proj", "v_proj"], lora_dropout=0.1, task_type="CAUSAL_LM")
        model = get_peft_model(model, config)
    return model


def trainer(folder, model, data, validation=None, kind=NIDSTrainer, extras=None, **options):
    fixed = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    sizes = {"per_device_train_batch_size": 4, "per_device_eval_batch_size": 4, "learning_rate": 0.01}
    backend = {"ddp_backend": "gloo"} if dist.is_initialized() else {}
    args = transformers.TrainingArguments(str(folder), **fixed | sizes | backend | options)
    made = kind(model, args, train_dataset=data, eval_dataset=validation, **extras or {})
    made.remove_callback(PrinterCallback)
    return made


def gossiping(gossip=1):
    return {"optimizer_cls_and_kwargs": (NIDSAdamW, {"gossip": gossip, "timeout": 60})}


def interleaved(kind, sizes):
    """All sites' rows in the order in which the stock trainer deals each rank its own site's."""
    sites = [kind(site, size) for site, size in enumerate(sizes)]
    return [site[row] for start in range(0, sizes[0], 4) for site in sites for row in range(start, start + 4)]


def against_ddp(rank, folder, lora):
    options = {
        "num_train_epochs": 2,
        "gradient_accumulation_steps": 4,
        "max_grad_norm": 0.1,
        "warmup_steps": 1,
    }
    options |= {"train_sampling_strategy": "sequential", "weight_decay": 0.1, "logging_steps": 2}
    results = []
    for kind, data in [(Trainer, interleaved(Texts, EQUAL)), (NIDSTrainer, Texts(rank, EQUAL[rank]))]:
        run = trainer(folder, llama(rank, lora), data, kind=kind, optim="adamw_torch", **options)
        loss = run.train().training_loss
        results.append((flat(run.model), loss, [log.get("grad_norm") for log in run.state.log_history[:-1]]))
    return results


def half_precision(rank, folder):
    results, table = [], partial(Table, dtype=torch.float32)
    for kind, data in [(Trainer, interleaved(table, EQUAL)), (NIDSTrainer, table(rank, EQUAL[rank]))]:
        model = Regression(cases.network(dtype=torch.float32), partial(cases.overflow, rank))
        run = trainer(
            folder, model, data, kind=kind, optim="adamw_torch", train_sampling_strategy="sequential"
        )
        # What fp16=True sets up on a GPU.
        run.accelerator.scaler, run.accelerator.native_amp = (
            torch.amp.GradScaler("cpu", init_scale=256.0),
            True,
        )
        AcceleratorState()._mixed_precision = "fp16"
        run.train()
        AcceleratorState()._mixed_precision = "no"
        results.append((flat(model), run.accelerator.scaler.get_scale(), run.lr_scheduler.last_epoch))
    return results


def reading(rank, folder):
    counts = []
    for scale in (1, 3):
        data, validation = Texts(rank, scale * UNEQUAL[rank]), Texts(rank, scale * HELD_OUT[rank])
        model = llama(0, lora=True)
        run = trainer(
            folder, model, data, validation, extras=gossiping(), num_train_epochs=1, eval_strategy="epoch"
        )
        with cases.collectives() as calls:
            run.train()
        counts.append(sum(calls.values()))
    trained = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
    sent = run.optimizer.optimizer.bytes_sent / run.state.global_step / (trained * 8)
    return counts, run.state.global_step, dict(data.read), dict(validation.read), sent


def resuming(rank, folder, gossip, lora):
    def train(seed, output, resume=None):
        options = {
            "save_strategy": "steps",
            "save_steps": 2,
            "gradient_accumulation_steps": 2,
            "num_train_epochs": 2,
        }
        model = llama(0 if lora else seed + rank, lora)
        run = trainer(folder / output, model, Texts(rank, UNEQUAL[rank]), extras=gossiping(gossip), **options)
        run.train(resume and str(folder / "first" / f"checkpoint-{resume}"))
        return flat(model), run

    unbroken, run = train(0, "first")
    run.save_model(folder / "final")
    dist.barrier()
    name = "adapter_model.safetensors" if lora else "model.safetensors"
    saved = [flat(load_file(folder / place / name)) for place in ("final", "first/checkpoint-8")]
    trained = {name: parameter for name, parameter in run.model.named_parameters() if parameter.requires_grad}
    return unbroken, {step: train(7, "again", step)[0] for step in (4, 6, 8)}, [flat(trained), *saved]


def deciding(rank, folder):
    def mean_error(prediction):
        return {"error": abs(prediction.predictions - prediction.label_ids).mean()}

    extras = {"compute_metrics": mean_error, "callbacks": [EarlyStoppingCallback(2, 0.05)]}
    extras["optimizer_cls_and_kwargs"] = NIDSOptimizer, {"momentum": 0.9}
    options = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    options |= {
        "lr_scheduler_type": "reduce_lr_on_plateau",
        "lr_scheduler_kwargs": {"patience": 0, "threshold": 0.2},
    }
    model, validation = Regression(cases.network()), Table(rank, HELD_OUT[rank], seed=1)
    run = trainer(
        folder / "run",
        model,
        Table(rank, UNEQUAL[rank]),
        validation,
        extras=extras,
        num_train_epochs=30,
        save_total_limit=1,
        **options,
    )
    run.train()
    decisions = run.state.epoch, run.optimizer.param_groups[0]["lr"], run.state.best_model_checkpoint
    own_predictions = len(run.predict(validation).predictions) if rank else HELD_OUT[0]
    return decisions, run.state.best_metric, run.evaluate(), model.state_dict(), own_predictions


def private_head(rank, folder):
    model = Regression(cases.network(rank))
    keep_private(model.net[4])
    own = flat(model.net[4].requires_grad_(False))
    options = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    trainer(
        folder / "run", model, Table(rank, UNEQUAL[rank]), Table(rank, 4), num_train_epochs=2, **options
    ).train()
    return own, flat(model.net[4]), flat(model.net[0])


class Stream(IterableDataset):
    def __init__(self, site):
        self.rows = Table(site, UNEQUAL[site])

    def __iter__(self):
        return (self.rows[row] for row in range(len(self.rows)))


def streams(rank, folder):
    def train(resume=None):
        model, options = (
            Regression(cases.network()),
            {"max_steps": 11, "save_strategy": "steps", "save_steps": 5},
        )
        run = trainer(folder / "run", model, data := Stream(rank), extras=gossiping(), **options)
        run.train(resume)
        return flat(model), sorted(data.rows.read)

    return train(), train(str(folder / "run" / "checkpoint-5"))


def mistakes(rank, folder):
    def train(extras=None, kind=NIDSTrainer, **options):
        model = Regression(cases.network())
        return lambda: trainer(folder, model, Table(rank, 24), kind=kind, extras=extras, **options).train()

    return {
        "so give compression= to it": cases.error_of(train(gossiping() | {"compression": "8bit"})),
        "steps inside the backward pass": cases.error_of(train(optim="galore_adamw_layerwise")),
        "max_steps is 1 on rank 0 but 2 on rank 1": cases.error_of(train(max_steps=1 + rank)),
        "auto_find_batch_size does not": cases.error_of(train(auto_find_batch_size=True)),
        "NIDSTrainer": cases.warnings_of(train(gossiping(), Trainer, max_steps=1)),
    }
