"""The suite of training tasks, and the search for the baseline's rate."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch

from experiments.benchmarks.networks import speed, training
from experiments.benchmarks.networks.suite import HELD_OUT, TASKS, peers, runs


def test_eight_tasks_are_held_out():
    assert len(HELD_OUT) == 8 and set(HELD_OUT) < set(TASKS)


@pytest.mark.parametrize("name", ["transformer", "lstm", "regression", "embeddings", "flow"])
def test_a_short_run_learns_and_repeats(name):
    task, make = replace(TASKS[name], steps=60), partial(runs.drsom, total_steps=60)
    untrained, first, second = (
        runs.train(own, make, Path(), 0).score for own in (replace(task, steps=0), task, task)
    )
    assert first == second < 0.97 * untrained


def test_the_search_brackets_the_best_rate_and_repeats_no_run(tmp_path, monkeypatch):
    tried = []

    def train(task, *_):
        tried.append(task.rate)
        return runs.Outcome(math.inf if task.rate > 0.5 else abs(math.log(task.rate / 0.25)), 1.0)

    monkeypatch.setattr(runs, "train", train)
    for _ in range(2):
        assert runs.Baselines(Path(), tmp_path).tuned(TASKS["pinn"], runs.adamw, 1).rate == 0.3
    assert sorted(tried) == [0.003, 0.01, 0.03, 0.1, 0.3, 1.0]


def test_larger_batches_get_fewer_steps():
    sizes = [training.resized(TASKS["pinn"], batch).steps for batch in (8, 256, 10**6)]
    assert sizes == [1500, 750, 100]


@pytest.mark.parametrize(
    ("goal", "share"), [(1 / 0.7, 0.7), (1 / 1.5, 1.5), (99, 1 / 8), (0.1, math.inf)]
)
def test_the_length_that_reaches_a_score_is_interpolated(goal, share):
    assert speed.share_to_reach(lambda length: 1 / length, goal) == pytest.approx(share)


@pytest.mark.parametrize("label", ["Muon", "Schedule-free", "Prodigy"])
def test_a_peer_is_set_up_so_that_it_learns(label, tmp_path):
    if label == "Muon" and not hasattr(torch.optim, "Muon"):
        pytest.skip("this torch has no Muon")
    task, baselines = replace(TASKS["regression"], steps=300), runs.Baselines(Path(), tmp_path)
    assert baselines.score(*training.set_up(baselines, task, label), 1) < 50  # untrained: 215


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_muon_trains_adapters_under_a_frozen_head():
    model = torch.nn.Sequential(torch.nn.Linear(4, 4, bias=False), torch.nn.Linear(4, 1))
    model[1].requires_grad_(False)
    before, step = model[0].weight.clone(), peers.muon(model, TASKS["lora"])
    for _ in range(2):
        step(lambda: model(torch.ones(4)).square().sum())
    assert not torch.equal(before, model[0].weight)
