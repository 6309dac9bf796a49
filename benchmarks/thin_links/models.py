"""Networks of 0.4M parameters or more, which one core can train."""

from typing import Any

from torch import Tensor, nn

from benchmarks.networks.models import CHARACTERS, Residual
from recipes.fortunes import TOPICS

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def cnn() -> nn.Module:
    convolutions = nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()
    return nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(1568, 256), nn.ReLU(), nn.Linear(256, 10))


def resnet() -> nn.Module:
    def normalised(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Module:
        convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
        return nn.Sequential(convolution, nn.GroupNorm(4, outputs))

    def block(width: int) -> nn.Module:
        return Residual(nn.Sequential(normalised(width, width), nn.ReLU(), normalised(width, width)))

    stages = (
        normalised(1, 16, 5, 4),
        block(16),
        normalised(16, 32, 3, 2),
        normalised(32, 288, 3, 2),
        block(288),
    )
    layers = [layer for stage in stages for layer in (stage, nn.ReLU())]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(288, 10))


def gated_mlp(width: int = 256) -> nn.Module:
    blocks = [
        Residual(nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU())) for _ in range(2)
    ]
    return nn.Sequential(nn.Flatten(), nn.Linear(784, width), *blocks, nn.Linear(width, 10))


class Recurrent(nn.Module):
    def __init__(self, width: int = 384) -> None:
        super().__init__()
        self.characters = nn.Embedding(CHARACTERS, 32)
        self.lstm = nn.LSTM(32, width, batch_first=True)
        self.head = nn.Linear(width, CHARACTERS)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.lstm(self.characters(text))[0])


class MiniLM(nn.Module):
    """The pretrained encoder, with a new layer on the mean of its tokens. Token 0 pads."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        no_dropout: dict[str, Any] = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
        self.encoder: Any = AutoModel.from_pretrained(MINILM, add_pooling_layer=False, **no_dropout)
        self.head = nn.Linear(self.encoder.config.hidden_size, len(TOPICS))

    def forward(self, tokens: Tensor) -> Tensor:
        real = tokens != 0
        states = self.encoder(tokens, real).last_hidden_state
        return self.head((states * real[..., None]).sum(1) / real.sum(1, keepdim=True))
