"""Models whose hidden layers are 384 to 768 wide."""

from __future__ import annotations

from pathlib import Path

import torch
from torch import Tensor, nn

from experiments.benchmarks.networks.suite import images, text
from experiments.benchmarks.networks.suite.base import perceptron


class Residual(nn.Sequential):
    """Layers whose output is added to their input."""

    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


def _block(width: int, hidden: int) -> Residual:
    return Residual(nn.LayerNorm(width), perceptron(width, hidden, width))


class Decoder(text.LanguageModel):
    """A causal transformer."""

    def __init__(self, width: int, layers: int, data: Path) -> None:
        super().__init__(data)
        self.model = text.Decoder(width, layers)


class GatedRecurrent(text.LanguageModel):
    """One GRU layer of width 384."""

    def __init__(self, data: Path) -> None:
        super().__init__(data)
        self.model = text.Recurrent(nn.GRU, 384)


class ResidualDiffusion(images.Diffusion):
    """The diffusion task, with two residual blocks of width 512."""

    def __init__(self, data: Path) -> None:
        super().__init__(data)
        blocks = (_block(512, 512) for _ in range(2))
        self.model = nn.Sequential(nn.Linear(72, 512), *blocks, nn.Linear(512, 64))


class Convolutional(images.ImageClassifier):
    """Three strided convolutions with BatchNorm, of up to 384 channels."""

    def __init__(self, data: Path) -> None:
        (self.train, self.test), layers = images.cifar(data), list[nn.Module]()
        for inputs, outputs, kernel, stride in ((3, 64, 5, 4), (64, 192, 3, 2), (192, 384, 3, 2)):
            convolution = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
            layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
        self.model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(4 * 384, 10))


class _Mixer(nn.Module):
    def __init__(self, width: int = 384) -> None:
        super().__init__()
        self.patches = nn.Conv2d(3, width, 8, 8)
        self.places = nn.ModuleList(_block(16, 64) for _ in range(2))
        self.channels = nn.ModuleList(_block(width, width) for _ in range(2))
        self.head = nn.Linear(width, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = self.patches(x).flatten(2)
        for places, channels in zip(self.places, self.channels, strict=True):
            x = channels(places(x).mT).mT
        return self.head(torch.layer_norm(x.mean(2), x.shape[1:2]))


class Mixer(images.ImageClassifier):
    """An MLP-Mixer of two layers and width 384, on 16 patches."""

    def __init__(self, data: Path) -> None:
        (self.train, self.test), self.model = images.cifar(data), _Mixer()
