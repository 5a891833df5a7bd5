"""Training one agent with one optimizer and one seed."""

from __future__ import annotations

import math
import time
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import kl_divergence

import torchopt2 as to2
from experiments.runner import settings
from experiments.runner.folder import Row
from experiments.runner.optimizers import Stepper
from experiments.tasks.rl import rollouts
from experiments.tasks.rl.agent import Agent

RECENT = 20  # episodes in the mean return
_CRITIC_EPOCHS, _CRITIC_BATCH, _CRITIC_RATE = 10, 128, 1e-3  # with fewer steps the critic lags
_CLIP = 0.2


class Training:
    """The training of one agent, by the optimizer `label` of a config.

    Every random draw is a function of the seed and the update, or belongs to an environment.
    """

    def __init__(self, config: settings.Reinforcement, label: str, seed: int) -> None:
        self.config, self.label, self.seed = config, label, seed
        envs = rollouts.make(config.environment, config.envs)
        self.collector = rollouts.Collector(envs, seed)
        torch.manual_seed(seed)
        inputs = self.collector.observations.shape[1]
        self.agent = Agent(inputs, config.width, envs.single_action_space)
        params, steps = self.agent.policy.parameters(), config.updates
        if config.algorithm == "ppo":
            params, steps = self.agent.parameters(), steps * config.ppo_epochs * config.minibatches
        self.stepper = Stepper(config.optimizers[label], params, steps)
        self.fitter = torch.optim.Adam(self.agent.critic.parameters(), _CRITIC_RATE, fused=True)
        self.rows: list[Row] = []
        self.recent: list[float] = []

    def update(self) -> Row:
        """Collect a batch, update the policy and the critic, and return a row of metrics."""
        config, agent = self.config, self.agent
        random = np.random.default_rng([self.seed, len(self.rows)])
        batch, returns = self.collector.collect(
            agent.actor(random), config.batch_size // config.envs
        )
        with torch.no_grad():
            seen = agent.seen(batch.observations)
            values, following = agent.value(seen), agent.value(agent.seen(batch.following))
            advantages = rollouts.advantages(
                batch, values, following, config.discount, config.gae_lambda
            )
        start, targets = time.perf_counter(), values + advantages
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        agent.returns.update(targets)
        if config.algorithm == "ppo":
            self._update_both(seen, batch.actions, advantages, agent.returns(targets), random)
        else:
            self._update_policy(seen, batch, advantages)
        seconds = time.perf_counter() - start + (self.rows[-1]["seconds"] if self.rows else 0)
        if config.normalize:  # only now, so that the policy that acted was the one to improve on
            agent.seen.update(batch.observations)
        if config.algorithm != "ppo":
            self._fit_critic(agent.seen(batch.observations), agent.returns(targets), random)
        self.recent = (self.recent + returns)[-max(RECENT, len(returns)) :]
        self.rows.append(
            {
                "optimizer": self.label,
                "seed": self.seed,
                "steps": (len(self.rows) + 1) * config.batch_size,
                "return": float(np.mean(self.recent)) if self.recent else math.nan,
                "seconds": seconds,
                **self.stepper.diagnostics(),
            }
        )
        return self.rows[-1]

    def _update_policy(self, seen: Tensor, batch: rollouts.Batch, advantages: Tensor) -> None:
        policy, actions = self.agent.policy, batch.actions
        with torch.no_grad():
            old = policy(seen)
            before = old.log_prob(actions)

        def reinforce() -> Tensor:
            now = policy(seen).log_prob(actions)
            return to2.policy_gradient_loss(now, before, advantages, ends=batch.ends)

        def surrogate() -> tuple[Tensor, Tensor]:
            new = policy(seen)
            ratios = (new.log_prob(actions) - before).exp()
            return -(ratios * advantages).mean(), kl_divergence(old, new).mean()

        if isinstance(self.stepper.optimizer, to2.TRPO):
            self.stepper.optimizer.step(surrogate)
        else:
            self.stepper.step(reinforce)

    def _update_both(
        self,
        seen: Tensor,
        actions: Tensor,
        advantages: Tensor,
        targets: Tensor,
        random: np.random.Generator,
    ) -> None:
        """Take PPO's steps, with one optimizer for the policy and the critic."""
        agent = self.agent
        with torch.no_grad():
            before = agent.policy(seen).log_prob(actions)
        columns = [column.flatten(0, 1) for column in (seen, actions, before, advantages, targets)]

        def loss(x: Tensor, taken: Tensor, old: Tensor, gains: Tensor, wanted: Tensor) -> Tensor:
            ratios = (agent.policy(x).log_prob(taken) - old).exp()
            surrogate = torch.minimum(ratios * gains, ratios.clamp(1 - _CLIP, 1 + _CLIP) * gains)
            return (agent.critic(x)[:, 0] - wanted).square().mean() / 2 - surrogate.mean()

        for _ in range(self.config.ppo_epochs):
            order = torch.from_numpy(random.permutation(len(columns[0])))
            for index in order.tensor_split(self.config.minibatches):
                self.stepper.step(partial(loss, *(column[index] for column in columns)))

    def _fit_critic(self, seen: Tensor, targets: Tensor, random: np.random.Generator) -> None:
        seen, targets = seen.flatten(0, 1), targets.reshape(-1, 1)
        for _ in range(_CRITIC_EPOCHS):
            for index in torch.from_numpy(random.permutation(len(seen))).split(_CRITIC_BATCH):
                self.fitter.zero_grad()
                (self.agent.critic(seen[index]) - targets[index]).square().mean().backward()
                self.fitter.step()

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("agent", "stepper", "fitter", "collector")}

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return {**parts, "progress": {"rows": self.rows, "recent": self.recent}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self.rows, self.recent = state["progress"]["rows"], state["progress"]["recent"]
