"""What gives a pretrained model's weights their meaning: configs, label maps, tokenizers and PEFT settings.

Sites that differ in one of them would train with no error, and end on a model that fits none of them.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn

from torchnids.adapters.sites import Sites
from torchnids.parameters.private import private_parameters
from torchnids.transport.clear import Clear

Facts = Iterator[tuple[str, Any]]

# Settings that say where a model came from, how it starts or how it is run. They leave its function alone.
_INCIDENTAL = re.compile(
    r"^_|^output_(attentions|hidden_states)|name_or_path|_path$|version|revision|dropout|pdrop|layerdrop"
    r"|^init(ializer)?_|dtype|^architectures|^auto_map|^use_cache|^return_dict|^problem_type|^label2id"
    r"|^inference_mode|^runtime_config|checkpointing|^task_specific_params|^processor_class"
)
# Private layers, such as a head or an embedding, let each site have its own of these.
_LABELS_AND_WORDS = re.compile("label|vocab|token")
_TOKENIZER_STAGES = ("normalizer", "pre_tokenizer", "model", "post_processor")
_LONGEST_VALUE, _MOST_NAMED = 80, 6


def require_same(model: nn.Module, processor: Any, sites: Sites) -> None:
    """Raise at every site if two differ. What only one site's version of a library has is passed over."""
    if sites.between.size == 1:
        return
    own = {name: _short(value) for name, value in [*_of_model(model), *_of_processor(processor)]}
    if private_parameters(model):
        own = {name: value for name, value in own.items() if not _LABELS_AND_WORDS.search(name)}
    first_seen: dict[str, tuple[str, str]] = {}
    differences: dict[str, str] = {}
    for rank, facts in enumerate(sites.between.gather(own, "set-up", Clear.SETTINGS)):
        here = sites.between.name_of(rank)
        for name, value in (facts or {}).items():
            first, there = first_seen.setdefault(name, (value, here))
            if value != first:
                differences.setdefault(name, f"{name} is {first} on {there} but {value} on {here}")
    if differences:
        more = f"; and {len(differences) - _MOST_NAMED} more" if len(differences) > _MOST_NAMED else ""
        raise ValueError(
            "the same weights would not mean the same at all sites: "
            f"{'; '.join(list(differences.values())[:_MOST_NAMED])}{more}. Load one revision of the model "
            "everywhere, and give all the same labels and settings"
        )


def _of_model(model: nn.Module) -> Facts:
    seen: set[int] = set()
    for path, layer in model.named_modules():
        prefix = f"{path}." if path else ""
        for name in ("config", "peft_config", "tokenizer", "processor"):
            value = vars(layer).get(name)
            if value is not None and id(value) not in seen:
                seen.add(id(value))
                if name.endswith("config"):
                    yield from _of_config(prefix + name, value)
                else:
                    yield from _of_processor(value, prefix)


def _of_config(name: str, config: Any) -> Facts:
    """Only Hugging Face's kinds: a script's own `config` may well hold a site's paths and passwords."""
    if isinstance(config, Mapping) and name.endswith("peft_config"):
        for adapter, settings in config.items():
            yield from _of_config(f"{name}.{adapter}", settings)
    elif hasattr(config, "to_dict") and hasattr(config, "save_pretrained"):
        yield from _flattened(name, config.to_dict())


def _of_processor(processor: Any, prefix: str = "") -> Facts:
    for part in ("tokenizer", "image_processor", "feature_extractor"):
        if (inner := getattr(processor, "__dict__", {}).get(part)) is not None:
            yield from _of_processor(inner, prefix)
    if not hasattr(processor, "get_vocab"):
        yield from _of_config(f"{prefix}processor", processor)
        return
    yield f"{prefix}tokenizer's vocabulary", processor.get_vocab()
    for setting in ("special_tokens_map", "chat_template"):
        yield f"{prefix}tokenizer's {setting}", getattr(processor, setting, None)
    if hasattr(backend := getattr(processor, "backend_tokenizer", processor), "to_str"):
        stages = json.loads(backend.to_str())
        yield from ((f"{prefix}tokenizer's {stage}", stages.get(stage)) for stage in _TOKENIZER_STAGES)


def _flattened(name: str, settings: Mapping[Any, Any]) -> Facts:
    for key, value in settings.items():
        if _INCIDENTAL.search(str(key)):
            continue
        if isinstance(value, Mapping) and not str(key).endswith("_pattern"):  # There each key counts.
            yield from _flattened(f"{name}.{key}", value)
        else:
            yield f"{name}.{key}", value


def _short(value: Any) -> str:
    """The value as text, or a digest of a long one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = json.dumps(value, sort_keys=True, default=_plain)
    return text if len(text) <= _LONGEST_VALUE else f"#{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _plain(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value)
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__
