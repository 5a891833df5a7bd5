"""Fine-tuning of pretrained models, which are downloaded from Hugging Face on first use."""

from __future__ import annotations

import ast
import re
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from experiments.benchmarks.networks.suite.base import Workload, error_rate, fixed
from experiments.benchmarks.networks.suite.images import ImageClassifier, cifar
from experiments.benchmarks.networks.suite.text import manual, windows

_PACKAGES = ("asyncio", "email", "importlib", "logging", "unittest", "xml")


def _transformers() -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers


class ImageModel(ImageClassifier):
    """ResNet-18 from ImageNet, on CIFAR-10 at `size` pixels a side."""

    def __init__(self, size: int, data: Path) -> None:
        import timm

        self.train, (x, y) = cifar(data)
        self.test = x[:2000], y[:2000]
        network = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10)
        self.model = nn.Sequential(nn.Upsample(size, mode="bilinear"), network)


@cache
def _docstrings() -> tuple[list[str], Tensor]:
    """Return sentences from the docstrings of six standard packages, with each one's package."""
    labels: dict[str, int] = {}
    for label, package in enumerate(_PACKAGES):
        for path in sorted((Path(sysconfig.get_path("stdlib")) / package).rglob("*.py")):
            nodes = ast.walk(ast.parse(path.read_bytes())) if "test" not in path.parts else ()
            for node in (n for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)):
                sentences = re.split(r"(?<=\.) ", " ".join((ast.get_docstring(node) or "").split()))
                labels.update({s: label for s in sentences if len(s.split()) > 4})
    pairs = list(labels.items())
    texts, numbers = zip(
        *(pairs[i] for i in torch.randperm(len(pairs), generator=fixed())), strict=True
    )
    return list(texts), torch.tensor(numbers)


class TextEncoder(Workload):
    """MiniLM, which learns what package a sentence is from. The score is the error in percent."""

    def __init__(self, data: Path) -> None:
        library, name = _transformers(), "sentence-transformers/all-MiniLM-L6-v2"
        (texts, self._labels), tokenizer = (
            _docstrings(),
            library.AutoTokenizer.from_pretrained(name),
        )
        self._tokens = torch.tensor(
            tokenizer(texts, max_length=16, truncation=True, padding=True).input_ids
        )
        self.model = library.AutoModelForSequenceClassification.from_pretrained(name, num_labels=6)

    def draw(self, size: int) -> Tensor:
        return torch.randint(800, len(self._labels), (size,))

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        return cross_entropy(self._logits(self._tokens[batch]), self._labels[batch])

    def score(self) -> float:
        return error_rate(self._logits, self._tokens[:800], self._labels[:800])

    def _logits(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, attention_mask=tokens != 0).logits


class StagedEncoder(TextEncoder):
    """The same, but only the head learns in the first 60 steps."""

    _steps = 0

    def draw(self, size: int) -> Tensor:
        self.model.base_model.requires_grad_(self._steps >= 60)
        self._steps += 1
        return super().draw(size)


class StagedImageModel(ImageModel):
    """ResNet-18 at 32 pixels, of which only the head learns in the first 40 steps."""

    _steps = 0

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        self.model.requires_grad_(self._steps >= 40)
        self.model.get_submodule("1.fc").requires_grad_(True)
        self._steps += 1
        return super().draw(size)


class LoRA(Workload):
    """Adapters of rank 8 on DistilGPT-2's attention. The score is the loss on unseen text."""

    def __init__(self, data: Path) -> None:
        import peft

        library, name = _transformers(), "distilbert/distilgpt2"
        tokenizer = library.AutoTokenizer.from_pretrained(name)
        self._train, test = (torch.tensor(tokenizer(text).input_ids) for text in manual())
        self._test = windows(test, 48, 32, fixed())
        adapters = peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
        self.model = peft.get_peft_model(
            library.AutoModelForCausalLM.from_pretrained(name), adapters
        )

    def draw(self, size: int) -> Tensor:
        return windows(self._train, size, 32)

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        return self.model(batch, labels=batch).loss

    def score(self) -> float:
        return float(self.loss(self._test))
