"""Small training tasks of many kinds, on which optimizers are compared."""

from __future__ import annotations

from functools import partial
from typing import Annotated

import typer

from experiments.benchmarks.networks.suite import images, pretrained, synthetic, text
from experiments.benchmarks.networks.suite.base import Task

_tuning = partial(Task, pretrained=True)
_TASKS = [
    Task("transformer", text.CausalTransformer, steps=600, batch=16, rate=1e-2),
    Task("lstm", text.CharacterLSTM, steps=400, batch=32, rate=1e-1),
    Task("cnn", partial(images.Classifier, "cnn"), steps=600, batch=32, rate=3e-3),
    Task("mlp", images.Perceptron, steps=4000, batch=8, rate=1e-3),
    Task("autoencoder", images.Autoencoder, steps=1500, batch=128, rate=1e-2),
    Task("vae", images.VariationalAutoencoder, steps=1500, batch=64, rate=1e-2),
    Task("pinn", synthetic.Poisson, steps=1500, batch=128, rate=1e-2),
    Task("regression", synthetic.Regression, steps=2000, batch=64, rate=1e-1),
    Task("embeddings", synthetic.Ratings, steps=1000, batch=1024, rate=1e-2),
    Task("gan", synthetic.RingGAN, steps=2000, batch=128, rate=3e-3, momentum=0.5),
    _tuning("minilm", pretrained.TextEncoder, steps=120, batch=8, rate=3e-4),
    _tuning("resnet18-32", partial(pretrained.ImageModel, 32), steps=120, batch=32, rate=3e-3),
]
_KEPT_ASIDE = [
    Task("vit", partial(images.Classifier, "transformer"), steps=600, batch=64, rate=1e-3),
    Task("resnet", partial(images.Classifier, "resnet8"), steps=200, batch=128, rate=1e-2),
    Task("diffusion", images.Diffusion, steps=1200, batch=256, rate=3e-2),
    Task("prices", synthetic.Prices, steps=3000, batch=16, rate=1e-1),
    _tuning("resnet18-64", partial(pretrained.ImageModel, 64), steps=100, batch=16, rate=3e-3),
    _tuning("lora", pretrained.LoRA, steps=80, batch=2, rate=1e-2),
]
TASKS = {task.name: task for task in (*_TASKS, *_KEPT_ASIDE)}
KEPT_ASIDE = [task.name for task in _KEPT_ASIDE]
"""No default may be tuned on these."""
LONG = Task("long", images.Diffusion, steps=12_000, batch=256, rate=1e-2)
"""The diffusion task, for ten times as long. It is run only when it is asked for."""
ABOUT = {
    "transformer": "Causal transformer; loss",
    "lstm": "LSTM; loss",
    "cnn": "CNN; error %",
    "mlp": "Perceptron; error %",
    "autoencoder": "Autoencoder; loss",
    "vae": "Variational autoencoder; loss",
    "pinn": "Physics-informed network; relative error",
    "regression": "Targets near 200; RMSE",
    "embeddings": "Embedding tables; RMSE",
    "gan": "GAN; distance",
    "minilm": "Pretrained MiniLM; error %",
    "resnet18-32": "Pretrained ResNet-18, 32 px; error %",
    "vit": "Vision transformer; error %",
    "resnet": "ResNet-8; error %",
    "diffusion": "Diffusion model; loss",
    "prices": "Prices in dollars; RMSE",
    "resnet18-64": "Pretrained ResNet-18, 64 px; error %",
    "lora": "LoRA on DistilGPT-2; loss",
    "long": "Diffusion model; loss",
}
"""What each task trains, and what its score is."""

TasksOption = Annotated[list[str] | None, typer.Option("--task", help="By default all but long.")]


def chosen(names: list[str] | None) -> list[Task]:
    """Return the tasks that the command line names."""
    known = TASKS | {LONG.name: LONG}
    for name in names or ():
        if name not in known:
            raise typer.BadParameter(f"{name!r} is none of {', '.join(known)}")
    return [known[name] for name in names or TASKS]


def titled(task: Task) -> str:
    return task.name + " (kept aside)" * (task.name in KEPT_ASIDE)
