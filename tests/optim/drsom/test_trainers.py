"""DRSOM in trainers that call `step()` with no closure: Transformers, Ignite, Stable-Baselines3."""

import gymnasium as gym
import pytest
import torch
from accelerate.state import AcceleratorState
from ignite.engine import create_supervised_trainer
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from torch.nn.functional import cross_entropy
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, batch, noisy_net

# None of these trainers may set off the warning about lr, unless a test asks for it.
pytestmark = pytest.mark.filterwarnings("error:.*DRSOM:UserWarning")
STEPS = 150


def sequences(count, seed):
    """Six tokens each, labelled by the second one."""
    tokens = torch.randint(1, 10, (count, 6), generator=torch.Generator().manual_seed(seed))
    return tokens, tokens[:, 1] % 3


def bert(seed):
    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "max_position_embeddings": 6}
    layers = {"num_hidden_layers": 1, "num_attention_heads": 2}
    config = BertConfig(vocab_size=10, num_labels=3, initializer_range=0.2, **sizes, **layers)
    return BertForSequenceClassification(config)


def hugging_face_trainer(model, folder, by_class):
    arguments = TrainingArguments(
        folder,
        max_steps=STEPS,
        warmup_steps=5,
        weight_decay=0.01,
        per_device_train_batch_size=16,
        gradient_accumulation_steps=2,
        save_steps=110,
        logging_steps=1,
        use_cpu=True,
        disable_tqdm=True,
        report_to="none",
    )
    if by_class:
        choice = {"optimizer_cls_and_kwargs": (to2.DRSOM, {"total_steps": STEPS, "decay": False})}
    else:
        choice = {"optimizers": (to2.DRSOM(model.parameters(), decay=False), None)}
    data = [{"input_ids": x, "labels": y} for x, y in zip(*sequences(640, 0), strict=True)]
    return Trainer(model, arguments, train_dataset=data, **choice)


@pytest.fixture
def fresh_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.usefixtures("fresh_accelerate")
@pytest.mark.parametrize("by_class", [False, True], ids=["optimizers", "optimizer_cls_and_kwargs"])
def test_hugging_faces_trainer_learns_and_resumes(by_class, tmp_path):
    model, other = bert(0), bert(1)
    unbroken = hugging_face_trainer(model, tmp_path / "unbroken", by_class)
    unbroken.train()
    assert isinstance(unbroken.optimizer.optimizer, to2.DRSOM)
    decays = [group["weight_decay"] for group in unbroken.optimizer.param_groups]
    assert decays == ([0.01, 0.0] if by_class else [0.0])
    log = unbroken.state.log_history[:STEPS]
    rates = [entry["learning_rate"] for entry in log]
    assert rates[0] == 0 and max(rates) == 1 and rates[-1] < 0.02
    assert max(entry["grad_norm"] for entry in log) > unbroken.args.max_grad_norm
    tokens, labels = sequences(500, 1)
    assert (model.eval()(tokens).logits.argmax(1) == labels).float().mean() > 0.9

    resumed = hugging_face_trainer(other, tmp_path / "resumed", by_class)
    resumed.train(resume_from_checkpoint=str(tmp_path / "unbroken" / "checkpoint-110"))
    assert_same(other.state_dict(), model.state_dict())
    assert_same(resumed.optimizer.state_dict(), unbroken.optimizer.state_dict())


@pytest.mark.parametrize("accumulation", [1, 2])
def test_ignite_takes_the_steps_of_a_plain_loop(accumulation):
    batches = [batch(step) for step in range(50 * accumulation)]
    expected = noisy_net()
    opt = to2.DRSOM(expected.parameters(), total_steps=150)
    for count, (x, y) in enumerate(batches * 3, 1):
        (cross_entropy(expected(x), y) / accumulation).backward()
        if count % accumulation == 0:
            opt.step()
            opt.zero_grad()

    model = noisy_net()
    opt = to2.DRSOM(model.parameters(), total_steps=150)
    trainer = create_supervised_trainer(
        model, opt, cross_entropy, gradient_accumulation_steps=accumulation
    )
    trainer.run(batches, max_epochs=3)
    assert_same(model.state_dict(), expected.state_dict())
    assert accuracy(model) > 0.92


def ppo(**options):
    return PPO(
        "MlpPolicy",
        make_vec_env("CartPole-v1", 8),
        n_steps=128,
        n_epochs=4,
        policy_kwargs={"optimizer_class": to2.DRSOM},
        seed=0,
        device="cpu",
        **options,
    )


def mean_return(agent):
    env = Monitor(gym.make("CartPole-v1", max_episode_steps=200))
    env.reset(seed=0)
    return evaluate_policy(agent, env, 10, deterministic=False)[0]


def test_ppo_learns_cartpole_and_is_saved_whole(tmp_path):
    agent = ppo(learning_rate=1.0)
    before = mean_return(agent)
    agent.learn(10_000)
    assert mean_return(agent) > 3 * before

    agent.save(tmp_path / "agent")
    loaded = PPO.load(tmp_path / "agent", make_vec_env("CartPole-v1", 8), device="cpu")
    assert isinstance(loaded.policy.optimizer, to2.DRSOM)
    assert_same(loaded.get_parameters(), agent.get_parameters())
    taken = agent.policy.optimizer.param_groups[0]["step"]
    loaded.learn(1024, reset_num_timesteps=False)
    assert loaded.policy.optimizer.param_groups[0]["step"] == taken + 64


def test_ppos_default_learning_rate_gets_one_warning():
    with pytest.warns(UserWarning, match=r"lr=0\.0003.*learning_rate=1\.0") as caught:
        ppo().learn(2048)
    assert len(caught) == 1


def test_sacs_entropy_coefficient_moves_gently_under_its_own_drsom():
    policy = {"optimizer_class": to2.DRSOM, "net_arch": [16]}
    agent = SAC("MlpPolicy", "Pendulum-v1", 1.0, policy_kwargs=policy, seed=0, device="cpu")
    agent.ent_coef_optimizer = to2.DRSOM([agent.log_ent_coef], max_rate=1e-3)
    agent.learn(130)
    assert 0.95 < agent.log_ent_coef.exp() < 1
