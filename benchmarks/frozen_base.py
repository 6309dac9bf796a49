"""32 agents tune distilgpt2 with LoRA in one process, and hold its frozen weights once.

The model comes from the Hugging Face hub. Each agent's text is a part of the help that Python ships.
"""

import argparse
import resource
import tempfile
import time
from pydoc_data.topics import topics

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.timing import report
from torchnids import NIDSAdamW, Replicas, checkpoint

NAME = "distilbert/distilgpt2"


class Loss(nn.Module):
    """Returning the loss alone lets `chunk_size` free the logits, of 50,257 numbers a token."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: Tensor) -> Tensor:
        logits = self.model(tokens[:, :-1], use_cache=False).logits
        return nn.functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())


def adapted() -> nn.Module:
    lora = LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    return Loss(get_peft_model(AutoModelForCausalLM.from_pretrained(NAME), lora))


def main(args: argparse.Namespace) -> None:
    torch.manual_seed(0)
    text = " ".join(" ".join(topics.values()).split())
    tokens = torch.tensor(AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids)
    shape = args.steps + 1, args.agents, args.batch, args.tokens + 1
    windows = tokens.unfold(0, shape[-1], shape[-1])
    held_out, *batches = windows[torch.randperm(len(windows))[: torch.Size(shape[:3]).numel()]].view(shape)

    agents = Replicas(adapted(), args.agents, args.chunk_size, share_frozen=True)
    optimizer = NIDSAdamW(agents, 2e-3, gossip="exact")
    with torch.no_grad():
        before, start = float(agents(held_out).mean()), time.process_time()
    for batch in batches:
        optimizer.zero_grad()
        agents(batch).sum().backward()
        optimizer.step()
    seconds = (time.process_time() - start) / args.steps
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        checkpoint.save(folder, optimizer)
        checkpoint.load(folder, optimizer)
        model = optimizer.consensus_model()
        after = sum(float(model(batch)) for batch in held_out) / args.agents
    print(f"held-out loss {before:.3f}, then {after:.3f}; {seconds:.1f} s of CPU a step")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report(f"{args.agents} agents, a checkpoint and the consensus: GB at the peak", peak, at_most=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"agents": 32, "batch": 1, "tokens": 16, "steps": 4, "chunk-size": None}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    main(parser.parse_args())
