"""Language models of characters, on the text of Python's reference manual."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from experiments.benchmarks.networks.suite.base import Workload, fixed

_LENGTH, _SYMBOLS = 32, 128


@cache
def manual() -> tuple[str, str]:
    """Return a text to train on and one to test on, which share no paragraph."""
    found = (" ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n"))
    paragraphs = list(dict.fromkeys(found))
    return "\n".join(p for i, p in enumerate(paragraphs) if i % 10), "\n".join(paragraphs[::10])


def windows(tokens: Tensor, count: int, length: int, rng: torch.Generator | None = None) -> Tensor:
    """Return runs of tokens from random places."""
    starts = torch.randint(len(tokens) - length, (count, 1), generator=rng)
    return tokens[starts + torch.arange(length)]


class LanguageModel(Workload):
    """The score is the test loss, in nats for each character."""

    def __init__(self, data: Path) -> None:
        self._train, test = (torch.tensor(list(t.encode("ascii", "replace"))) for t in manual())
        self._test = windows(test, 512, _LENGTH + 1, fixed())

    def draw(self, size: int) -> Tensor:
        return windows(self._train, size, _LENGTH + 1)

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        return cross_entropy(self.model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())

    def score(self) -> float:
        return float(self.loss(self._test))


class Decoder(nn.Module):
    """A causal transformer with pre-norm layers."""

    def __init__(self, width: int = 64, layers: int = 2) -> None:
        super().__init__()
        self.symbols, self.positions = nn.Embedding(_SYMBOLS, width), nn.Embedding(_LENGTH, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, _SYMBOLS))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.symbols(tokens) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(_LENGTH)
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(x)


class CausalTransformer(LanguageModel):
    """Two pre-norm layers of width 64."""

    def __init__(self, data: Path) -> None:
        super().__init__(data)
        self.model = Decoder()


class Recurrent(nn.Module):
    """One recurrent layer between a table and a head."""

    def __init__(self, kind: type[nn.LSTM | nn.GRU], width: int) -> None:
        super().__init__()
        self.symbols, self.head = nn.Embedding(_SYMBOLS, 32), nn.Linear(width, _SYMBOLS)
        self.layer = kind(32, width, batch_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.layer(self.symbols(tokens))[0])


class CharacterLSTM(LanguageModel):
    """One layer of width 128."""

    def __init__(self, data: Path) -> None:
        super().__init__(data)
        self.model = Recurrent(nn.LSTM, 128)
