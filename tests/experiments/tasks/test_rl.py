import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from examples import ppo, reinforce, trpo
from experiments.tasks.rl import agent, rollouts, training
from tests.experiments.tasks.test_full_batch import invoke
from tests.experiments.tasks.vision.test_runner import metrics
from tests.helpers import assert_same

SHORT = ["steps=768", "batch_size=128", "envs=2", "seeds=[0]", "checkpoint_updates=2"]


class Counter(gym.Env):
    """Counts up, and ends at 3: by termination or by truncation."""

    observation_space, action_space = gym.spaces.Box(0, 9, (1,)), gym.spaces.Discrete(2, start=5)

    def __init__(self, terminates):
        self.terminates = terminates

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.float32([0]), {}

    def step(self, action):
        assert action == 6
        self.count += 1
        ended = self.count == 3
        return (
            np.float32([self.count]),
            1.0,
            ended and self.terminates,
            ended and not self.terminates,
            {},
        )


@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_gives_the_same_transitions_and_advantages(mode):
    envs = SyncVectorEnv([lambda: Counter(True), lambda: Counter(False)], autoreset_mode=mode)
    batch, returns = rollouts.Collector(envs, 0).collect(lambda _: np.ones(2, int), 5)
    assert batch.observations[..., 0].T.tolist() == [[0, 1, 2, 0, 1]] * 2
    assert batch.following[..., 0].T.tolist() == [[1, 2, 3, 1, 2]] * 2
    assert returns == [3, 3] and batch.rewards.sum() == 10

    values = torch.full((5, 2), 8.0)
    gains = rollouts.advantages(batch, values, values, discount=0.5, trace=1.0)
    assert (gains + 8).T.tolist() == [[1.75, 1.5, 1, 3.5, 5], [2.75, 3.5, 5, 3.5, 5]]
    once = rollouts.advantages(batch, values, values, discount=0.5, trace=0.0)
    assert once.T.tolist() == [[-3, -3, -7, -3, -3], [-3] * 5]


def test_running_moments_are_those_of_all_the_data():
    moments, data = agent.Moments(3), 5 + 2 * torch.randn(100, 3).cumsum(0)
    for part in data.split(30):
        moments.update(part)
    torch.testing.assert_close(moments.mean, data.mean(0))
    torch.testing.assert_close(moments.deviation, data.std(0, correction=0))


@pytest.mark.parametrize("space", [gym.spaces.Discrete(3), gym.spaces.Box(-1, 1, (2,))])
def test_the_actor_samples_the_policy_that_is_trained(space):
    own, x = agent.Agent(4, 8, space), torch.randn(4)
    own.seen.update(3 * torch.randn(9, 4))
    for p in own.policy.parameters():
        torch.nn.init.normal_(p, std=0.5)
    actions = torch.from_numpy(own.actor(np.random.default_rng(0))(x.expand(20_000, 4).numpy()))
    policy = own.policy(own.seen(x))
    assert -policy.log_prob(actions).mean().item() == pytest.approx(
        policy.entropy().item(), abs=0.03
    )


@pytest.mark.parametrize(("name", "label"), [("cartpole", "DRSOM"), ("hopper", "TRPO")])
def test_an_interrupted_run_resumes_bit_for_bit(name, label, tmp_path, monkeypatch):
    arguments, update = [*SHORT, "--only", label], training.Training.update
    assert invoke(name, tmp_path / "whole", *arguments).exit_code == 0

    def interrupted(self):
        if len(self.rows) == 3:
            raise KeyboardInterrupt
        return update(self)

    with monkeypatch.context() as patch:
        patch.setattr(training.Training, "update", interrupted)
        assert invoke(name, tmp_path / "broken", *arguments).exit_code == 130
    assert len(metrics(tmp_path / "broken")) == 2
    assert invoke(name, tmp_path / "broken", *arguments).exit_code == 0
    assert metrics(tmp_path / "broken") == metrics(tmp_path / "whole")
    assert_same(*(torch.load(path)["agent"] for path in tmp_path.glob("*/checkpoints/*.pt")))
    assert "discount" in invoke(name, tmp_path / "broken", *arguments, "discount=0.5").stderr


def test_a_continuous_agent_learns_within_its_kl(tmp_path):
    arguments = ["steps=6144", "batch_size=512", "seeds=[0]", "--only", "TRPO"]
    assert invoke("inverted_pendulum", tmp_path, *arguments).exit_code == 0
    rows = metrics(tmp_path)
    assert float(rows[-1]["return"]) > 3 * float(rows[0]["return"])
    assert all(float(row["kl"]) <= 0.01 for row in rows)


@pytest.mark.parametrize(
    ("override", "message"),
    [("environment=CartPol-v1", "CartPole"), ("envs=7", "multiple of the 7")],
)
def test_bad_settings_stop_before_any_work(override, message, tmp_path):
    result = invoke("cartpole", tmp_path, override)
    assert result.exit_code == 2 and message in result.stderr and not list(tmp_path.iterdir())


def test_ppo_learns_with_one_drsom_and_can_be_extended(tmp_path):
    arguments = ["batch_size=512", "seeds=[0]", "ppo_epochs=4", "--only", "DRSOM"]
    assert (
        invoke("ppo", tmp_path, "environment=CartPole-v1", "steps=2048", *arguments).exit_code == 0
    )
    first = metrics(tmp_path)
    assert (
        invoke("ppo", tmp_path, "environment=CartPole-v1", "steps=8192", *arguments).exit_code == 0
    )
    rows = metrics(tmp_path)
    assert rows[:4] == first and float(rows[-1]["return"]) > 3 * float(rows[0]["return"])


@pytest.mark.parametrize("example", [reinforce, trpo, ppo])
def test_the_example_learns(example):
    scores = example.train(12)
    assert scores[-1] > 2 * scores[0]
