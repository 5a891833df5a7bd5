"""CartPole by REINFORCE with DRSOM: python examples/reinforce.py

It needs: pip install gymnasium
"""

import gymnasium as gym
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

import torchopt2 as to2

BATCH, DISCOUNT = 1000, 0.99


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
    """With no critic to value what lies past the time limit, an episode simply ends there."""
    totals = [0.0]
    for reward, ended in zip(rewards.tolist()[::-1], ends.tolist()[::-1], strict=True):
        totals.append(reward + (0 if ended else DISCOUNT * totals[-1]))
    return torch.tensor(totals[:0:-1])


def train(updates: int = 40) -> list[float]:
    torch.manual_seed(0)
    env, scores = gym.make("CartPole-v1"), []
    env.reset(seed=0)
    policy = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 2))
    # One long step can ruin a policy before any gradient shows it, so the rate is capped.
    opt = to2.DRSOM(policy.parameters(), total_steps=updates, initial_rate=1e-2, max_rate=1e-2)
    for count in range(updates):
        observations, actions, rewards, ends = play(env, policy)
        returns = rewards_to_go(rewards, ends)
        advantages = (returns - returns.mean()) / (returns.std() + 1e-8)
        opt.zero_grad()
        log_probs = Categorical(logits=policy(observations)).log_prob(actions)
        (-log_probs * advantages).mean().backward()
        opt.step()
        scores.append(float(rewards.sum() / ends.sum()))
        print(f"update {count}: mean return {scores[-1]:.0f}")
    return scores


if __name__ == "__main__":
    train()
