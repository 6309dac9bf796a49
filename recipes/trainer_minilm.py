"""Fine-tune all-MiniLM-L6-v2 under transformers.Trainer with Adafactor, on sites that each know two topics.

torchrun --standalone --nproc-per-node 3 recipes/trainer_minilm.py
python recipes/trainer_minilm.py    # The stock Trainer on all sites' texts, to compare with.
"""

from dataclasses import dataclass
from typing import Any

import torch
from fortunes import FOLDER, SITES, TOPICS, read_fortunes
from settings import parse
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
    set_seed,
)

from torchnids.huggingface import NIDSTrainer


@dataclass
class Settings:
    model: str = "sentence-transformers/all-MiniLM-L6-v2"
    data: str = FOLDER
    steps: int = 100
    batch: int = 24
    tokens: int = 32
    lr: float = 2e-4
    seed: int = 0
    device: str = "cpu"
    out: str = "runs/trainer_minilm"


def accuracy(prediction: Any) -> dict[str, float]:
    return {"accuracy": float((prediction.predictions.argmax(1) == prediction.label_ids).mean())}


def main(args: Settings) -> None:
    arguments = TrainingArguments(
        args.out,
        optim="adafactor",
        learning_rate=args.lr,
        max_steps=args.steps,
        warmup_steps=args.steps // 10,
        per_device_eval_batch_size=32,
        save_strategy="no",
        seed=args.seed,
        use_cpu=args.device == "cpu",
    )
    if arguments.world_size not in (1, len(SITES)):
        raise SystemExit(f"start {len(SITES)} processes, or one for pooled training")
    site = arguments.process_index if arguments.world_size > 1 else None
    arguments.per_device_train_batch_size = args.batch // arguments.world_size

    set_seed(args.seed)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = AutoModelForSequenceClassification.from_pretrained(args.model, id2label=dict(enumerate(TOPICS)))

    def rows(held_out: bool) -> list[dict[str, Any]]:
        return [
            {**tokenizer(text, truncation=True, max_length=args.tokens), "labels": topic}
            for text, topic in read_fortunes(site, held_out, args.data)
        ]

    trainer = (Trainer if site is None else NIDSTrainer)(
        model,
        arguments,
        train_dataset=rows(held_out=False),
        eval_dataset=rows(held_out=True),
        processing_class=tokenizer,
        compute_metrics=accuracy,
    )
    trainer.train()
    trainer.save_model()
    trainer.accelerator.wait_for_everyone()  # The first rank writes it.

    # What is judged is the saved model, on each site's own held-out texts. The figures are pooled.
    saved = AutoModelForSequenceClassification.from_pretrained(args.out)
    model.load_state_dict(saved.state_dict())
    metrics = trainer.evaluate()
    if trainer.is_world_process_zero():
        print(f"test loss {metrics['eval_loss']:.3f}, test accuracy {metrics['eval_accuracy']:.2%}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(parse(Settings, __doc__))
