"""Image classifiers, with torch's default initialization wherever weights are free."""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from experiments import InputError
from experiments.runner import imports
from torchopt2.prox import Regularizer


def build(name: str, channels: int, size: int, classes: int) -> nn.Module:
    """Return the named classifier, for square images of `size` pixels a side."""
    if imports.is_path(name):
        if not isinstance(own := imports.called(name), nn.Module):
            raise InputError(f"{name!r} must return a torch.nn.Module, got {type(own).__name__}")
        return own
    if not size:
        raise InputError(f"the model {name!r} takes square images, as (channels, height, width)")
    if name == "mlp":
        hidden = [nn.Linear(channels * size**2, 512), nn.ReLU(), nn.Linear(512, 256), nn.ReLU()]
        return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, classes))
    if name == "orthogonal":
        square = [layer for _ in range(4) for layer in (_orthogonal(96), nn.ReLU())]
        first = nn.Linear(channels * size**2, 96)
        return nn.Sequential(nn.Flatten(), first, nn.ReLU(), *square, nn.Linear(96, classes))
    if name == "transformer":
        return Transformer(channels, size, classes)
    if name == "cnn":
        layers: list[nn.Module] = []
        for inputs, outputs in ((channels, 16), (16, 32), (32, 64)):
            layers += [_conv(inputs, outputs), nn.MaxPool2d(2), nn.ReLU()]
        model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * (size // 8) ** 2, classes))
    elif name == "narrow":
        model = _narrow(channels, classes)
    elif name == "resnet8":
        model = _resnet(channels, classes, widths=(16, 32, 64), blocks=1, first_stride=2)
    else:
        model = _resnet(channels, classes, widths=(64, 128, 256, 512), blocks=2, first_stride=1)
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def prunable(model: nn.Module, what: str) -> list[Tensor]:
    """Return the tensors whose zeros remove "weights", hidden "units", or "channels"."""
    if what == "channels":
        return [m.weight for m in model.modules() if isinstance(m, nn.BatchNorm2d)]
    matrices: list[Tensor] = [p for p in model.parameters() if p.dim() > 1]
    return matrices[:-1] if what == "units" else matrices


def pruning_groups(model: nn.Module, what: str, regularizer: Regularizer) -> list[dict[str, Any]]:
    """Return a parameter group with the regularizer, and one of the other parameters."""
    if not (pruned := prunable(model, what)):
        raise InputError(f"this model has no {what} to prune")
    rest = [p for p in model.parameters() if p not in set(pruned)]
    return [{"params": pruned, "regularizer": regularizer}, {"params": rest}]


def _orthogonal(width: int) -> nn.Module:
    import geoopt

    layer, manifold = nn.Linear(width, width), geoopt.EuclideanStiefel()
    layer.weight = geoopt.ManifoldParameter(manifold.random(width, width))
    return layer


def _conv(inputs: int, outputs: int, stride: int = 1, kernel: int = 3) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


class Residual(nn.Module):
    """ResNet's basic block (He and others). It halves the image when the width changes."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = 1 if inputs == outputs else 2
        self.body = nn.Sequential(
            _conv(inputs, outputs, stride), nn.ReLU(), _conv(outputs, outputs)
        )
        self.shortcut = nn.Identity() if stride == 1 else _conv(inputs, outputs, stride, kernel=1)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.body(x) + self.shortcut(x))


def _resnet(
    channels: int, classes: int, widths: tuple[int, ...], blocks: int, first_stride: int
) -> nn.Sequential:
    """Return a ResNet for small images, with a 3×3 first layer and no pooling after it."""
    outputs = [width for width in widths for _ in range(blocks)]
    return nn.Sequential(
        _conv(channels, widths[0], first_stride),
        nn.ReLU(),
        *map(Residual, [widths[0], *outputs], outputs),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(widths[-1], classes),
    )


def _narrow(channels: int, classes: int) -> nn.Sequential:
    """Return a ResNet that halves the image early and by pooling, which suits a CPU."""
    widths = channels, 64, 128, 256
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(widths):
        conv = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        layers += [conv, nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU()]
        layers += [Residual(outputs, outputs)] if outputs > widths[1] else []
    return nn.Sequential(
        *layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], classes)
    )


class Transformer(nn.Module):
    """Two pre-norm encoder layers on 16 patches."""

    def __init__(self, channels: int, size: int, classes: int, width: int = 64) -> None:
        super().__init__()
        self.patches = nn.Conv2d(channels, width, size // 4, size // 4)
        self.positions = nn.Parameter(0.02 * torch.randn(16, width))
        layers = (
            nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.encoder = nn.Sequential(*layers, nn.LayerNorm(width))
        self.head = nn.Linear(width, classes)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.patches(x).flatten(2).transpose(1, 2) + self.positions
        return self.head(self.encoder(tokens).mean(1))
