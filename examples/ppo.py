"""CartPole by PPO, with one DRSOM for the actor and the critic: python examples/ppo.py

It needs: pip install gymnasium
"""

import gymnasium as gym
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

import torchopt2 as to2

BATCH, DISCOUNT, EPOCHS, MINIBATCHES = 1000, 0.99, 5, 4


@torch.no_grad()
def play(env: gym.Env, policy: nn.Module) -> list[Tensor]:
    """Whole episodes, until they hold a batch of steps."""
    observations, actions, rewards = [], [], []
    ends: list[bool] = []
    observation, ended = env.reset()[0], False
    while not (ended and len(ends) >= BATCH):
        observations.append(torch.as_tensor(observation))
        actions.append(int(policy(observations[-1]).softmax(0).multinomial(1)))
        observation, reward, terminated, truncated, _ = env.step(actions[-1])
        rewards.append(float(reward))
        ends.append(ended := terminated or truncated)
        if ended:
            observation = env.reset()[0]
    return [torch.stack(observations), *map(torch.tensor, (actions, rewards, ends))]


def rewards_to_go(rewards: Tensor, ends: Tensor) -> Tensor:
    """For simplicity, an episode that meets the time limit has no future."""
    totals = [0.0]
    for reward, ended in zip(rewards.tolist()[::-1], ends.tolist()[::-1], strict=True):
        totals.append(reward + (0 if ended else DISCOUNT * totals[-1]))
    return torch.tensor(totals[:0:-1])


def train(updates: int = 40) -> list[float]:
    torch.manual_seed(0)
    env, scores = gym.make("CartPole-v1"), []
    env.reset(seed=0)
    policy = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 2))
    critic = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(0))
    params = [*policy.parameters(), *critic.parameters()]
    opt = to2.DRSOM(params, total_steps=updates * EPOCHS * MINIBATCHES)
    for count in range(updates):
        observations, actions, rewards, ends = play(env, policy)
        returns = (1 - DISCOUNT) * rewards_to_go(rewards, ends)  # so that they are at most 1
        with torch.no_grad():
            old = Categorical(logits=policy(observations)).log_prob(actions)
            advantages = returns - critic(observations)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(actions)).tensor_split(MINIBATCHES):
                new = Categorical(logits=policy(observations[rows])).log_prob(actions[rows])
                ratios, gains = (new - old[rows]).exp(), advantages[rows]
                surrogate = torch.minimum(ratios * gains, ratios.clamp(0.8, 1.2) * gains).mean()
                error = (critic(observations[rows]) - returns[rows]).square().mean()
                opt.zero_grad()
                (error / 2 - surrogate).backward()
                opt.step()
        scores.append(float(rewards.sum() / ends.sum()))
        print(f"update {count}: mean return {scores[-1]:.0f}")
    return scores


if __name__ == "__main__":
    train()
