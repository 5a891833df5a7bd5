"""Image classification data, held in memory as bytes."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments import InputError
from experiments.runner import imports
from experiments.runner.settings import Data
from experiments.tasks.vision.image_folder import ImageFolder


@dataclass(frozen=True)
class Split:
    """The images and labels of a training set or a test set."""

    images: Tensor
    """uint8, with shape (n, height, width, channels)."""
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)


class Dataset:
    """A training and a test set, with the statistics that standardize their images."""

    def __init__(self, train: Split, test: Split, classes: int) -> None:
        self.train, self.test, self.classes = train, test, classes
        _, self.size, _, self.channels = train.images.shape
        sample = train.images[:2000].double()
        self._mean = sample.mean((0, 1, 2)).float()
        self._std = sample.std((0, 1, 2)).clamp(min=1).float()

    def inputs(self, images: Tensor, device: torch.device) -> Tensor:
        """Return standardized images of shape (n, channels, height, width), channels last."""
        mean, std = self._mean.to(device), self._std.to(device)
        return images.to(device).float().sub_(mean).div_(std).permute(0, 3, 1, 2)


class OwnDataset(Dataset):
    """The user's data, whose inputs go to the model as they are. `size` is 0 unless they are square
    images."""

    def __init__(self, train: Split, test: Split) -> None:
        self.train, self.test, shape = train, test, train.images.shape
        self.classes = int(max(train.labels.max(), test.labels.max())) + 1
        self.channels, self.size = (
            shape[1:3] if len(shape) == 4 and shape[2] == shape[3] else (0, 0)
        )

    def inputs(self, images: Tensor, device: torch.device) -> Tensor:
        return images.to(device)


def _own(data: Data) -> Dataset:
    """Read what the user's function returns: a training set and a test set, each a `Dataset` of
    torch's or a pair of the inputs and the labels."""
    if data.augment or data.cutout:
        key = "augment" if data.augment else "cutout"
        raise InputError(f"data.{key} is for image files: augment your own data in the model")
    given, splits = imports.called(data.source), []
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(f"{data.source!r} must return (train, test)")
    for part, key in zip(given, ("train_size", "test_size"), strict=True):
        try:
            if isinstance(part, torch.utils.data.Dataset):
                batches = torch.utils.data.DataLoader(part, 1024)
                part = [torch.cat(column) for column in zip(*batches, strict=True)]
            inputs, labels = (torch.as_tensor(column).detach().cpu() for column in part)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{data.source!r} must give pairs of inputs and labels, all numbers: {error}"
            ) from None
        if (
            labels.shape != inputs.shape[:1]
            or not labels.numel()
            or (labels != labels.long().abs()).any()
        ):
            raise InputError(f"{data.source!r} must give each input a class, counted from 0")
        index = _subset(len(labels), key, getattr(data, key))
        inputs = inputs.float() if inputs.is_floating_point() else inputs
        splits.append(Split(inputs[index].contiguous(), labels[index].long()))
    return OwnDataset(*splits)


def augment(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Shift each image by up to an eighth of its size, and mirror half of them."""
    n, size = images.shape[:2]
    shifts = rng.integers(-(size // 8), size // 8 + 1, (2, n, 1))
    rows, columns = np.clip(np.arange(size) + shifts, 0, size - 1)
    columns = np.where(rng.random((n, 1)) < 0.5, columns[:, ::-1], columns)
    index = (np.arange(n)[:, None, None], rows[:, :, None], columns[:, None, :])
    return torch.from_numpy(images.numpy()[index])


def cut_out(images: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    """Paint a grey square of `side` pixels at a random place within each image."""
    n, size = images.shape[:2]
    if side >= size:
        raise InputError(f"data.cutout must be less than the images' {size} pixels, got {side}")
    offsets = np.arange(size) - rng.integers(size - side + 1, size=(2, n, 1))
    rows, columns = torch.from_numpy((offsets >= 0) & (offsets < side))
    return images.masked_fill(rows[:, :, None, None] & columns[:, None, :, None], 128)


def load(data: Data) -> Dataset:
    """Return the data set that the `data` table of a config describes."""
    if imports.is_path(data.source):
        return _own(data)
    path = Path(data.path).expanduser()
    sizes = {"train_size": data.train_size, "test_size": data.test_size}
    if data.source == "folder":
        with closing(ImageFolder(path)) as folder:
            splits = []
            for files, key in zip((folder.train, folder.test), sizes, strict=True):
                chosen = [files[i] for i in _subset(len(files), key, sizes[key])]
                splits.append(_split(folder.read([f for f, _ in chosen]), [c for _, c in chosen]))
            return Dataset(splits[0], splits[1], len(folder.classes))
    splits = []
    whole = _digits() if data.source == "digits" else _cifar10(path)
    for (images, labels), key in zip(whole, sizes, strict=True):
        index = _subset(len(labels), key, sizes[key])
        splits.append(_split(images[index], labels[index]))
    return Dataset(splits[0], splits[1], 10)


def _split(images: Any, labels: Any) -> Split:
    return Split(torch.from_numpy(np.ascontiguousarray(images)), torch.tensor(labels).long())


def _subset(available: int, key: str, size: int | None) -> Any:
    """Return the indices of a random subset, the same for every run and seed."""
    if size is not None and size > available:
        raise InputError(f"data.{key} is {size}, but there are only {available} images")
    return np.random.default_rng(0).permutation(available)[:size]


def _digits() -> list[tuple[Any, Any]]:
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = (digits.images[..., None] * 15).astype(np.uint8)
    held_out = np.arange(len(images)) % 4 == 0
    return [(images[part], digits.target[part]) for part in (~held_out, held_out)]


def _cifar10(root: Path) -> list[tuple[Any, Any]]:
    try:
        from torchvision.datasets import CIFAR10
    except ImportError:
        raise InputError('data.source = "cifar10" needs: pip install ".[vision]"') from None
    try:
        sets = [CIFAR10(str(root), train=train, download=True) for train in (True, False)]
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"CIFAR-10 is not in {root} and could not be downloaded ({error}). "
            "Give a copy or an image folder with --data."
        ) from None
    return [(s.data, np.array(s.targets)) for s in sets]
