"""Small training tasks of many kinds, on which optimizers are compared."""

from __future__ import annotations

from functools import partial
from typing import Annotated

import typer

from experiments.benchmarks.networks.suite import control, images, pretrained, synthetic, text, wide
from experiments.benchmarks.networks.suite.base import Task

_slow = partial(Task, slow=True)
_TASKS = [
    Task(
        "transformer",
        "Causal transformer; loss",
        text.CausalTransformer,
        steps=600,
        batch=16,
        rate=1e-2,
    ),
    Task("lstm", "LSTM; loss", text.CharacterLSTM, steps=400, batch=32, rate=1e-1),
    Task("cnn", "CNN; error %", partial(images.Classifier, "cnn"), steps=600, batch=32, rate=3e-3),
    Task("mlp", "Perceptron; error %", images.Perceptron, steps=4000, batch=8, rate=1e-3),
    Task("autoencoder", "Autoencoder; loss", images.Autoencoder, steps=1500, batch=128, rate=1e-2),
    Task(
        "vae",
        "Variational autoencoder; loss",
        images.VariationalAutoencoder,
        steps=1500,
        batch=64,
        rate=1e-2,
    ),
    Task(
        "pinn",
        "Physics-informed network; relative error",
        synthetic.Poisson,
        steps=1500,
        batch=128,
        rate=1e-2,
    ),
    Task(
        "regression",
        "Targets near 200; RMSE",
        synthetic.Regression,
        steps=2000,
        batch=64,
        rate=1e-1,
    ),
    Task(
        "embeddings", "Embedding tables; RMSE", synthetic.Ratings, steps=1000, batch=1024, rate=1e-2
    ),
    Task("gan", "GAN; distance", synthetic.RingGAN, steps=2000, batch=128, rate=3e-3, momentum=0.5),
    _slow(
        "minilm",
        "Pretrained MiniLM; error %",
        pretrained.TextEncoder,
        steps=120,
        batch=8,
        rate=3e-4,
    ),
    _slow(
        "resnet18-32",
        "Pretrained ResNet-18, 32 px; error %",
        partial(pretrained.ImageModel, 32),
        steps=120,
        batch=32,
        rate=3e-3,
    ),
    Task(
        "vit",
        "Vision transformer; error %",
        partial(images.Classifier, "transformer"),
        steps=600,
        batch=64,
        rate=1e-3,
    ),
    Task(
        "resnet",
        "ResNet-8; error %",
        partial(images.Classifier, "resnet8"),
        steps=200,
        batch=128,
        rate=1e-2,
    ),
    Task("diffusion", "Diffusion model; loss", images.Diffusion, steps=1200, batch=256, rate=3e-2),
    Task("prices", "Prices in dollars; RMSE", synthetic.Prices, steps=3000, batch=16, rate=1e-1),
    _slow(
        "resnet18-64",
        "Pretrained ResNet-18, 64 px; error %",
        partial(pretrained.ImageModel, 64),
        steps=100,
        batch=16,
        rate=3e-3,
    ),
    _slow("lora", "LoRA on DistilGPT-2; loss", pretrained.LoRA, steps=80, batch=2, rate=1e-2),
    _slow(
        "decoder384",
        "Transformer of width 384; loss",
        partial(wide.Decoder, 384, 1),
        steps=200,
        batch=12,
        rate=3e-3,
    ),
    _slow(
        "residual512",
        "Diffusion model of width 512; loss",
        wide.ResidualDiffusion,
        steps=300,
        batch=256,
        rate=3e-3,
    ),
    _slow(
        "cnn384", "CNN of 384 channels; error %", wide.Convolutional, steps=300, batch=64, rate=3e-3
    ),
    _slow(
        "staged",
        "MiniLM, the head first; error %",
        pretrained.StagedEncoder,
        steps=140,
        batch=8,
        rate=3e-4,
    ),
    Task(
        "ppo", "PPO with one optimizer; cost", control.PendulumPPO, steps=1600, batch=256, rate=3e-3
    ),
    Task(
        "short", "Autoencoder, 20 steps; loss", images.Autoencoder, steps=20, batch=256, rate=1e-2
    ),
    Task(
        "continued",
        "Autoencoder, reloaded; loss",
        images.Continued,
        steps=500,
        batch=128,
        rate=3e-3,
    ),
]
_HELD_OUT = [
    _slow(
        "decoder768",
        "Transformer of width 768; loss",
        partial(wide.Decoder, 768, 1),
        steps=100,
        batch=12,
        rate=1e-3,
    ),
    _slow("mixer384", "Mixer of width 384; error %", wide.Mixer, steps=250, batch=32, rate=3e-3),
    _slow("gru384", "GRU of width 384; loss", wide.GatedRecurrent, steps=200, batch=16, rate=1e-2),
    _slow(
        "staged-resnet",
        "ResNet-18, the head first; error %",
        partial(pretrained.StagedImageModel, 32),
        steps=100,
        batch=32,
        rate=3e-3,
    ),
    Task("unet", "U-Net denoiser; loss", images.Denoiser, steps=300, batch=16, rate=1e-2),
    Task("retrieval", "Two towers; loss", synthetic.Retrieval, steps=1000, batch=256, rate=3e-2),
    Task("flow", "Normalizing flow; loss", synthetic.Flow, steps=1000, batch=256, rate=1e-2),
    Task(
        "short-cnn",
        "CNN, 20 steps; error %",
        partial(images.Classifier, "cnn"),
        steps=20,
        batch=256,
        rate=3e-3,
    ),
]
TASKS = {task.name: task for task in (*_TASKS, *_HELD_OUT)}
HELD_OUT = [task.name for task in _HELD_OUT]
"""No default may be tuned on these."""
LONG = Task("long", "Diffusion model; loss", images.Diffusion, steps=20_000, batch=256, rate=1e-2)
"""The diffusion task, for 20,000 steps. It is run only when it is asked for."""

TasksOption = Annotated[list[str] | None, typer.Option("--task", help="By default all but long.")]


def chosen(names: list[str] | None) -> list[Task]:
    """Return the tasks that the command line names."""
    known = TASKS | {LONG.name: LONG}
    for name in names or ():
        if name not in known:
            raise typer.BadParameter(f"{name!r} is none of {', '.join(known)}")
    return [known[name] for name in names or TASKS]


def titled(task: Task) -> str:
    return task.name + " (held out)" * (task.name in HELD_OUT)
