"""Tasks whose data is generated: a differential equation, regressions, ratings and a GAN."""

from __future__ import annotations

import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, softplus

from experiments.benchmarks.networks.suite.base import Workload, fixed, perceptron


class Poisson(Workload):
    """A physics-informed network for -u'' = f on [-1, 1]. The score is its relative error."""

    def __init__(self, data: Path) -> None:
        self.model = perceptron(1, 32, 32, 32, 1, activation=nn.Tanh)

    def draw(self, size: int) -> Tensor:
        return 2 * torch.rand(size, 1) - 1

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        x = batch.clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.model(x).sum(), x, create_graph=True)
        (second,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        force = math.pi**2 * ((math.pi * batch).sin() + 4.5 * (3 * math.pi * batch).sin())
        ends = self.model(torch.tensor([[-1.0], [1.0]]))
        return (second + force).square().mean() + 100 * ends.square().mean()

    def score(self) -> float:
        x = torch.linspace(-1, 1, 500)[:, None]
        exact = (math.pi * x).sin() + 0.5 * (3 * math.pi * x).sin()
        return float((self.model(x) - exact).norm() / exact.norm())


class _Table(Workload):
    """The score is the root mean square error on the last 2,000 rows."""

    def __init__(self, inputs: Tensor, targets: Tensor, model: nn.Module) -> None:
        self._inputs, self._targets, self.model = inputs, targets, model

    def draw(self, size: int) -> Tensor:
        return torch.randint(len(self._targets) - 2000, (size,))

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        return mse_loss(self.model(self._inputs[batch]).flatten(), self._targets[batch])

    def score(self) -> float:
        return math.sqrt(self.loss(torch.arange(-2000, 0)))


class Regression(_Table):
    """Friedman's first function without noise, with targets near 200."""

    def __init__(self, data: Path) -> None:
        x = torch.rand(22_000, 8, generator=fixed())
        a, b, c, d, e = x.T[:5]
        y = 10 * (math.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
        super().__init__((x - 0.5) * 12**0.5, 14 * y, perceptron(8, 64, 64, 1))


class Prices(_Table):
    """Noisy prices near 300,000 dollars, from standardized features."""

    def __init__(self, data: Path) -> None:
        rng = fixed()
        x = torch.randn(12_000, 12, generator=rng)
        effects = (x @ torch.randn(12, 6, generator=rng) / 3).tanh().sum(1) + x[:, 0] * x[:, 1] / 2
        y = 3e5 * (0.2 * effects + 0.05 * torch.randn(12_000, generator=rng)).exp()
        super().__init__(x, y, perceptron(12, 64, 64, 1, activation=nn.ReLU))


class _Factorization(nn.Module):
    def __init__(self, users: int, items: int, rank: int = 16) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(users, rank + 1), nn.Embedding(items, rank + 1)
        self.mean = nn.Parameter(torch.tensor(3.0))
        for table in (self.users, self.items):
            nn.init.normal_(table.weight, std=0.05)

    def forward(self, pairs: Tensor) -> Tensor:
        user, item = self.users(pairs[:, 0]), self.items(pairs[:, 1])
        return self.mean + user[:, 0] + item[:, 0] + (user[:, 1:] * item[:, 1:]).sum(1)


class Ratings(_Table):
    """Two embedding tables, fitted to noisy ratings of rank 6. Some items are far more popular."""

    def __init__(self, data: Path) -> None:
        rng, count = fixed(), 300_000
        user = torch.randint(3000, (count,), generator=rng)
        item = torch.multinomial(1 / torch.arange(10.0, 2010), count, True, generator=rng)
        tastes, traits = (torch.randn(n, 6, generator=rng) / 2 for n in (3000, 2000))
        y = 3.5 + (tastes[user] * traits[item]).sum(1) + torch.randn(count, generator=rng) / 2
        super().__init__(torch.stack([user, item], 1), y, _Factorization(3000, 2000))


class RingGAN(Workload):
    """Eight Gaussians on a circle. The score is the sliced Wasserstein distance from them."""

    def __init__(self, data: Path) -> None:
        self._critic = perceptron(2, 64, 64, 1, activation=nn.LeakyReLU)
        self._generator = perceptron(8, 64, 64, 2, activation=nn.LeakyReLU)
        self.model = nn.ModuleList([self._critic, self._generator])

    def players(self) -> list[nn.Module]:
        return [self._critic, self._generator]

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        angle = torch.randint(8, (size, 1)) * math.pi / 4
        real = 2 * torch.cat([angle.cos(), angle.sin()], 1) + 0.2 * torch.randn(size, 2)
        return real, torch.randn(size, 8)

    def loss(self, batch: tuple[Tensor, Tensor], player: int = 0) -> Tensor:
        real, fake = batch[0], self._generator(batch[1])
        if player == 1:
            return softplus(-self._critic(fake)).mean()
        return (softplus(-self._critic(real)) + softplus(self._critic(fake.detach()))).mean()

    def score(self) -> float:
        (real, noise), angle = self.draw(20_000), torch.linspace(0, math.pi, 33)[1:]
        lines = torch.stack([angle.cos(), angle.sin()])
        ours, theirs = ((x @ lines).sort(0).values for x in (self._generator(noise), real))
        return float((ours - theirs).abs().mean())


class Retrieval(Workload):
    """Two towers, each a table and a perceptron, trained against the other items of the batch."""

    def __init__(self, data: Path) -> None:
        rng, count = fixed(), 60_000
        tastes, traits = (torch.randn(n, 8, generator=rng) for n in (2000, 1000))
        choices = torch.multinomial((tastes @ traits.T).softmax(1), 30, True, generator=rng)
        pairs = torch.stack([torch.arange(count) // 30, choices.flatten()], 1)
        self._pairs = pairs[torch.randperm(count, generator=rng)]
        self._towers = [
            nn.Sequential(nn.Embedding(n, 24), perceptron(24, 48, 16)) for n in (2000, 1000)
        ]
        self.model = nn.ModuleList(self._towers)

    def draw(self, size: int) -> Tensor:
        return self._pairs[torch.randint(2048, len(self._pairs), (size,))]

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        users, items = (tower(batch[:, i]) for i, tower in enumerate(self._towers))
        return cross_entropy(users @ items.T, torch.arange(len(batch)))

    def score(self) -> float:
        return float(sum(map(self.loss, self._pairs[:2048].split(256))) / 8)


class Flow(Workload):
    """Four affine couplings on a noisy spiral. The score is the negative log-likelihood."""

    def __init__(self, data: Path) -> None:
        self._couplings = [perceptron(1, 48, 48, 2) for _ in range(4)]
        self.model = nn.ModuleList(self._couplings)

    def draw(self, size: int, rng: torch.Generator | None = None) -> Tensor:
        angle = 3 * math.pi * torch.rand(size, 1, generator=rng).sqrt()
        spiral = angle * torch.cat([angle.cos(), angle.sin()], 1) / 3
        return spiral + 0.15 * torch.randn(size, 2, generator=rng)

    def loss(self, batch: Tensor, player: int = 0) -> Tensor:
        (a, b), volume = batch.split(1, 1), torch.zeros(())
        for coupling in self._couplings:
            scale, shift = coupling(a).split(1, 1)
            a, b = b * (2 * scale.tanh()).exp() + shift, a
            volume = volume + 2 * scale.tanh()
        return ((a.square() + b.square()) / 2 - volume).mean() + math.log(2 * math.pi)

    def score(self) -> float:
        return float(self.loss(self.draw(10_000, fixed())))
