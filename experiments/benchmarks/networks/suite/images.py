"""Classifiers and generative models, on a part of CIFAR-10."""

from __future__ import annotations

import math
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy, mse_loss

from experiments.benchmarks.networks.suite.base import Workload, error_rate, fixed, perceptron
from experiments.runner.settings import Data, ModelName
from experiments.tasks.vision import data as datasets
from experiments.tasks.vision import models

Labelled = tuple[Tensor, Tensor]


@cache
def cifar(data: Path) -> tuple[Labelled, Labelled]:
    """Return 20,000 standardized training images and 4,000 test images, with their labels."""
    path = str(data / "cifar10-jpeg.zip")
    found = datasets.load(Data(source="folder", path=path, train_size=20_000, test_size=4_000))
    train, test = (
        (found.inputs(split.images, torch.device("cpu")), split.labels)
        for split in (found.train, found.test)
    )
    return train, test


@cache
def _thumbnails(data: Path, size: int) -> list[Tensor]:
    """Return the training and the test images as flat vectors, in grey and `size` pixels wide."""
    return [avg_pool2d(x.mean(1, keepdim=True), 32 // size).flatten(1) for x, _ in cifar(data)]


class ImageClassifier(Workload):
    """The score is the test error in percent."""

    train: Labelled
    test: Labelled

    def draw(self, size: int) -> Labelled:
        rows = torch.randint(len(self.train[1]), (size,))
        return self.train[0][rows], self.train[1][rows]

    def loss(self, batch: Labelled, player: int = 0) -> Tensor:
        return cross_entropy(self.model(batch[0]), batch[1])

    def score(self) -> float:
        return error_rate(self.model, *self.test)


class Classifier(ImageClassifier):
    """One of the experiments' own models."""

    def __init__(self, name: ModelName, data: Path) -> None:
        (self.train, self.test), self.model = cifar(data), models.build(name, 3, 32, 10)


class Perceptron(ImageClassifier):
    """Two hidden layers, on images of 8 by 8 pixels."""

    def __init__(self, data: Path) -> None:
        self.train, self.test = ((avg_pool2d(x, 4).flatten(1), y) for x, y in cifar(data))
        self.model = perceptron(192, 128, 128, 10, activation=nn.ReLU)


class _Unlabelled(Workload):
    """The score is the loss on the test images, with the same noise in every run."""

    def __init__(self, data: Path, size: int, model: nn.Module) -> None:
        (self._train, self._test), self.model = _thumbnails(data, size), model

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        x = self._train[torch.randint(len(self._train), (size,))]
        return x, torch.randn(size, 65)

    def score(self) -> float:
        return float(self.loss((self._test, torch.randn(len(self._test), 65, generator=fixed()))))


class Autoencoder(_Unlabelled):
    """Six tanh layers around a code of 32 numbers."""

    def __init__(self, data: Path) -> None:
        super().__init__(data, 16, perceptron(256, 128, 64, 32, 64, 128, 256, activation=nn.Tanh))

    def loss(self, batch: tuple[Tensor, Tensor], player: int = 0) -> Tensor:
        return mse_loss(self.model(batch[0]), batch[0])


class VariationalAutoencoder(_Unlabelled):
    """The loss is the negative evidence lower bound, summed over the pixels."""

    def __init__(self, data: Path) -> None:
        self._encoder, self._decoder = perceptron(256, 128, 32), perceptron(16, 128, 256)
        super().__init__(data, 16, nn.ModuleList([self._encoder, self._decoder]))

    def loss(self, batch: tuple[Tensor, Tensor], player: int = 0) -> Tensor:
        (x, noise), (mean, log_variance) = batch, self._encoder(batch[0]).chunk(2, 1)
        decoded = self._decoder(mean + (log_variance / 2).exp() * noise[:, :16])
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum(1) / 2
        return (2 * (decoded - x).square().sum(1) + divergence).mean()


class Diffusion(_Unlabelled):
    """A perceptron that predicts the noise in images of 8 by 8 pixels, on a cosine schedule."""

    def __init__(self, data: Path) -> None:
        super().__init__(data, 8, perceptron(72, 192, 192, 64, activation=nn.SiLU))

    def loss(self, batch: tuple[Tensor, Tensor], player: int = 0) -> Tensor:
        x, noise = batch[0], batch[1][:, 1:]
        angle = math.pi / 2 * torch.special.ndtr(batch[1][:, :1])
        inputs = [angle.cos() * x + angle.sin() * noise, (angle * torch.arange(1, 9)).cos()]
        return mse_loss(self.model(torch.cat(inputs, 1)), noise)


class Continued(Autoencoder):
    """The autoencoder after 500 steps of Adam, of which only the weights are kept."""

    def __init__(self, data: Path) -> None:
        super().__init__(data)
        optimizer = torch.optim.Adam(self.model.parameters(), 3e-3)
        for _ in range(500):
            self.loss(self.draw(128)).backward()
            optimizer.step()
            optimizer.zero_grad()


class _UNet(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
            convolution = nn.Conv2d(inputs, outputs, 3, stride, 1)
            return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.SiLU())

        self.first, self.up = layer(3, width), nn.ConvTranspose2d(2 * width, width, 2, 2)
        self.middle = nn.Sequential(layer(width, 2 * width, 2), layer(2 * width, 2 * width))
        self.last = nn.Sequential(layer(2 * width, width), nn.Conv2d(width, 3, 1))

    def forward(self, x: Tensor) -> Tensor:
        x = self.first(x)
        return self.last(torch.cat([x, self.up(self.middle(x))], 1))


class Denoiser(Workload):
    """A U-Net with GroupNorm, on images of 16 by 16 pixels. The score is the test loss."""

    def __init__(self, data: Path) -> None:
        (self._train, self._test), self.model = (avg_pool2d(x, 2) for x, _ in cifar(data)), _UNet()

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        x = self._train[torch.randint(len(self._train), (size,))]
        return x, torch.randn_like(x)

    def loss(self, batch: tuple[Tensor, Tensor], player: int = 0) -> Tensor:
        return mse_loss(self.model(batch[0] + batch[1] / 2), batch[0])

    def score(self) -> float:
        x = self._test[:1000]
        return float(self.loss((x, torch.randn(x.shape, generator=fixed()))))
