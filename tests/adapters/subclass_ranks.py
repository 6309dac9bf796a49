"""What each rank does in test_trainer.py, under subclasses that behave as other libraries' trainers do."""

import os

import torch
import torch.distributed as dist
from accelerate.utils import broadcast_object_list, gather_object
from peft import LoraConfig, get_peft_model
from tokenizers import Tokenizer, models, normalizers
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    PreTrainedTokenizerFast,
    Trainer,
    TrainerCallback,
)

from tests.adapters import cases
from tests.adapters.cases import HELD_OUT, UNEQUAL, flat
from tests.adapters.trainer_ranks import Regression, Table, gossiping, trainer
from torchnids import NIDSOptimizer, keep_private
from torchnids.huggingface import NIDSTrainer

SENTENCES = [{"input_ids": torch.arange(n, n + 4), "labels": n % 2} for n in range(8)]


def beneath(parent):
    return type("Mine", (NIDSTrainer, parent), {})


def above(child):
    return type("Mine", (child, NIDSTrainer), {})


def regression(rank, folder, kind=NIDSTrainer, extras=None, **options):
    data, validation = Table(rank, UNEQUAL[rank]), Table(rank, HELD_OUT[rank], seed=1)
    return trainer(folder, Regression(cases.network()), data, validation, kind, extras, **options)


def classifier(**settings):
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "hidden_size": 8, "num_hidden_layers": 1, "intermediate_size": 8}
    plain = {"num_attention_heads": 2, "hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    return BertForSequenceClassification(BertConfig(**sizes | plain | settings)).double()


def classifying(_rank, folder):
    """Every site has the same rows, so one step of SGD is that of one process."""
    model, reference = classifier(), classifier()
    loss = reference(**torch.utils.data.default_collate(SENTENCES)).loss
    loss.backward()
    torch.optim.SGD(reference.parameters(), 0.01).step()
    extras = {"optimizer_cls_and_kwargs": (NIDSOptimizer, {"gossip": "exact"})}
    options = {"max_steps": 1, "per_device_train_batch_size": 8, "max_grad_norm": 0}
    run = trainer(folder, model, SENTENCES, SENTENCES, extras=extras, **options)
    told = [
        run.evaluate()["eval_loss"],
        run.predict(SENTENCES).metrics["test_loss"],
        run.train().training_loss,
    ]
    return told, loss.item(), flat(model), flat(reference)


def own_score(run):
    """It rises at the first two sites, which have most rows, and falls at the last."""
    return run.state.global_step * (-1.0 if run.args.process_index == 2 else 1.0)


class AddsInLog(Trainer):
    def log(self, logs, *args):
        if "eval_loss" in logs:
            logs["eval_score"] = own_score(self)
        if "loss" in logs:
            logs = logs | {"site": self.args.process_index, "text": f"row {self.args.process_index}"}
        super().log(logs, *args)


class AddsInEvaluate(Trainer):
    def evaluate(self, *args, **kwargs):
        return super().evaluate(*args, **kwargs) | {"eval_score": torch.tensor(own_score(self))}


class LogsOnOneRank(Trainer):
    def evaluate(self, *_, **__):
        metrics = self.evaluation_loop(self.get_eval_dataloader(), "Evaluation").metrics
        metrics["eval_score"] = own_score(self)
        if self.args.should_log:
            self.log(metrics)
        self.control = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics


def adding_metrics(rank, folder):
    options = {"max_steps": 4, "eval_strategy": "steps", "eval_steps": 2, "logging_steps": 2}
    options |= {"save_strategy": "steps", "save_steps": 2, "load_best_model_at_end": True}
    results, first_logs = [], []
    for number, kind in enumerate([beneath(AddsInLog), above(AddsInEvaluate), beneath(LogsOnOneRank)]):
        run = regression(rank, folder / str(number), kind, metric_for_best_model="score", **options)
        run.train()
        results.append((run.state.best_global_step, run.state.best_metric, flat(run.model)))
        first_logs.append(run.state.log_history[0])
    return results, first_logs[0]


class SharesItsTexts(Trainer):
    """Its evaluator brings its own rows, and deals them out among the ranks if there are any."""

    def evaluation_loop(self, *args, **kwargs):
        output, texts = super().evaluation_loop(*args, **kwargs), [f"text {self.args.process_index}"]
        if dist.is_initialized():
            dist.broadcast_object_list(texts)
        self.seen = broadcast_object_list(gather_object(texts))
        output.metrics["eval_score"] = float(self.args.process_index)
        return output

    def compute_loss(self, model, *args, **kwargs):
        if model.training:
            gather_object(["a prompt"])
        return super().compute_loss(model, *args, **kwargs)


def sharing_texts(rank, folder):
    def count_ranks(_):
        return {"ranks": dist.get_world_size()}

    results = []
    for kind in (beneath(SharesItsTexts), above(SharesItsTexts)):
        run = regression(rank, folder, kind, {"compute_metrics": count_ranks})
        ranks, score = run.evaluate()["eval_ranks"], run.evaluate([])["eval_score"]
        results.append((run.seen, ranks, score, cases.error_of(run.train)))
    return results


class OneSiteDecides(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_save |= (args.process_index, state.global_step) == (1, 2)
        control.should_training_stop |= (args.process_index, state.global_step) == (2, 3)


def one_site_decides(rank, folder):
    run = regression(rank, folder / "run", extras=gossiping() | {"callbacks": [OneSiteDecides()]})
    run.train()
    files = sorted(str(file.relative_to(folder / "run")) for file in folder.glob("run/*/torchnids*"))
    resuming = regression(rank, folder / "run")
    alone = cases.error_of(lambda: resuming.train(str(folder / "run" / "checkpoint-2") if rank else None))
    return run.state.global_step, files, alone


def disks_of_their_own(rank, folder):
    """Only the first rank has the files of the best model, which is the earliest."""
    options = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    os.mkdir(own := folder / f"disk-{rank}")
    run = regression(rank, own, metric_for_best_model="loss", greater_is_better=True, **options)
    run.train()
    return run.state.best_global_step, run.state.best_metric, run.model.state_dict()


class WithHead(Trainer):
    def get_optimizer_cls_and_kwargs(self, args, model=None):
        kind, keywords = Trainer.get_optimizer_cls_and_kwargs(args, model)
        torch.manual_seed(args.process_index)
        self.head = torch.nn.Linear(1, 1).double()
        self.first_head = flat(self.head)
        groups = [{"params": list(model.parameters())}, {"params": list(self.head.parameters()), "lr": 0.1}]
        return kind, keywords | {"optimizer_dict": groups}

    def compute_loss(self, model, inputs, **_):
        return (self.head(model(**inputs)["logits"]) - inputs["labels"]).square().mean()


def choosing_groups(rank, folder, optim):
    run = regression(rank, folder, beneath(WithHead), max_steps=3, optim=optim, lr_scheduler_type="constant")
    run.train()
    return [group["lr"] for group in run.optimizer.param_groups], run.first_head, flat(run.head)


def tokenizer(words="abc", lower=False):
    backend = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, "a"))
    backend.normalizer = normalizers.Lowercase() if lower else None
    return PreTrainedTokenizerFast(tokenizer_object=backend)


def starting_apart(rank, folder):
    def train(model=None, words=None):
        extras = {"processing_class": words, "data_collator": torch.utils.data.default_collate}
        return cases.error_of(
            trainer(folder, model or classifier(), SENTENCES, extras=extras, max_steps=1).train
        )

    other, labels = rank == 2, ["ill", "well"][:: -1 if rank == 2 else 1]
    own_head = classifier(id2label=dict(enumerate(labels)))
    keep_private(own_head.classifier.requires_grad_(False))
    lora = LoraConfig(r=2, lora_alpha=16 if other else 8, target_modules=["query", "value"])
    return {
        'config.id2label.0 is "ill" on rank 0 but "well" on rank 2': train(
            classifier(id2label=dict(enumerate(labels)))
        ),
        "num_attention_heads is 2 on rank 0 but 4": train(classifier(num_attention_heads=4 if other else 2)),
        "lora_alpha is 8 on rank 0 but 16": train(get_peft_model(classifier(), lora)),
        "tokenizer's vocabulary is": train(words=tokenizer("acb" if other else "abc")),
        "tokenizer's normalizer is null on rank 0": train(words=tokenizer(lower=other)),
        "no error": train(classifier(hidden_dropout_prob=rank / 10, name_or_path=f"/{rank}"), tokenizer()),
    }, train(own_head)
