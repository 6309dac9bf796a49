"""What each rank does in test_recipes.py."""

import lightning  # noqa: F401  (Loaded once, before the ranks are forked.)
import opacus  # noqa: F401
import peft  # noqa: F401
import sklearn.datasets  # noqa: F401
import torch
import torch.distributed as dist
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import BertConfig, BertModel, LlamaForCausalLM, PreTrainedTokenizerFast, Trainer  # noqa: F401

from recipes.fortunes import TOPICS
from tests.recipes.running import run


def printed(_rank, _folder, name, *runs):
    return [run(name, *flags) for flags in runs]


def small_encoder(rank, folder):
    """trainer_minilm with a small BERT, on texts that begin with their topic."""
    if rank == 0:
        words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(["?", *TOPICS])}, "?"))
        words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
        PreTrainedTokenizerFast(tokenizer_object=words, pad_token="?").save_pretrained(folder / "base")
        sizes = {"hidden_size": 32, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
        torch.manual_seed(0)
        BertModel(BertConfig(vocab_size=7, **sizes)).save_pretrained(folder / "base")
        for topic in TOPICS:
            (folder / topic).write_text("\n%\n".join(f"{topic} {number}" for number in range(40)))
    dist.barrier()
    return run("trainer_minilm", "--model", folder / "base", "--data", folder, "--steps", 25, "--lr", 0.02)
