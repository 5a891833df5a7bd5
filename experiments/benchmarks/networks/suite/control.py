"""Policy gradients, with one optimizer for the actor and the critic."""

from __future__ import annotations

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from experiments.benchmarks.networks.suite.base import Workload, fixed, perceptron

_PENDULUMS, _HORIZON, _UPDATES = 32, 64, 32
_DISCOUNT, _TRACE, _CLIP = 0.95, 0.9, 0.2


def _start(count: int, rng: torch.Generator | None = None) -> Tensor:
    return (2 * torch.rand(count, 2, generator=rng) - 1) * torch.tensor([math.pi, 1.0])


def _observe(state: Tensor) -> Tensor:
    return torch.stack([state[:, 0].cos(), state[:, 0].sin(), state[:, 1] / 4], 1)


def _swing(state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pendulums' next angles and speeds, and the cost of the step."""
    (angle, speed), torque = state.T, action.clamp(-2, 2)
    cost = ((angle + math.pi) % (2 * math.pi) - math.pi) ** 2 + speed**2 / 10 + torque**2 / 1000
    speed = (speed + (15 * angle.sin() + 3 * torque) / 20).clamp(-8, 8)
    return torch.stack([angle + speed / 20, speed], 1), cost


class PendulumPPO(Workload):
    """PPO swings a pendulum up. The score is the mean cost of a step, without exploration."""

    def __init__(self, data: Path) -> None:
        self._actor, self._critic = (perceptron(3, 64, 64, 1, activation=nn.Tanh) for _ in "ac")
        self._log_spread = nn.Parameter(torch.zeros(()))
        self.model = nn.ModuleList(
            [self._actor, self._critic, nn.ParameterList([self._log_spread])]
        )
        self._state, self._steps, self._rollout = _start(_PENDULUMS), 0, list[Tensor]()

    def draw(self, size: int) -> list[Tensor]:
        if self._steps % _UPDATES == 0:
            self._rollout = self._collect()
        self._steps += 1
        rows = torch.randint(_PENDULUMS * _HORIZON, (size,))
        return [part[rows] for part in self._rollout]

    def loss(self, batch: list[Tensor], player: int = 0) -> Tensor:
        seen, actions, old, advantages, returns = batch
        ratio = (self._log_density(seen, actions) - old).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantages)
        return (self._critic(seen)[:, 0] - returns).square().mean() / 2 - gain.mean()

    def score(self) -> float:
        state, total = _start(200, fixed()), 0.0
        for _ in range(200):
            state, cost = _swing(state, self._actor(_observe(state))[:, 0])
            total += float(cost.mean())
        return total / 200

    def _log_density(self, seen: Tensor, actions: Tensor) -> Tensor:
        deviation = (actions - self._actor(seen)[:, 0]) / self._log_spread.exp()
        return -deviation.square() / 2 - self._log_spread

    @torch.no_grad()
    def _collect(self) -> list[Tensor]:
        """Return observations, actions, their log-densities, advantages and returns."""
        state = torch.where(torch.rand(_PENDULUMS, 1) < 0.4, _start(_PENDULUMS), self._state)
        steps = []
        for _ in range(_HORIZON):
            seen = _observe(state)
            action = self._actor(seen)[:, 0] + self._log_spread.exp() * torch.randn(_PENDULUMS)
            state, cost = _swing(state, action)
            steps.append((seen, action, cost))
        self._state = state
        seen, actions, costs = map(torch.stack, zip(*steps, strict=True))
        values = self._critic(torch.cat([seen, _observe(state)[None]]))[..., 0]
        advantages = _DISCOUNT * values[1:] - values[:-1] - costs
        for t in reversed(range(_HORIZON - 1)):
            advantages[t] += _DISCOUNT * _TRACE * advantages[t + 1]
        returns = (advantages + values[:-1]).flatten()
        seen, actions, advantages = seen.flatten(0, 1), actions.flatten(), advantages.flatten()
        advantages = (advantages - advantages.mean()) / advantages.std()
        return [seen, actions, self._log_density(seen, actions), advantages, returns]
