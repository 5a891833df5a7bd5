"""The released files, as a later release with a new option or a new layout would meet them."""

import pytest
import torch

import torchopt2 as to2
from experiments import InputError
from experiments.runner import storage
from tests.released import cases
from tests.released.test_released import ROOT, archived


def unpickled(opt, change):
    """As if its pickle had been changed on disk."""
    contents, copy = opt.__getstate__(), object.__new__(type(opt))
    change(contents)
    copy.__setstate__(contents)
    return copy


@pytest.mark.parametrize("name", cases.OPTIMIZERS)
def test_an_option_that_a_state_lacks_gets_its_default(name):
    saved, (model, opt) = archived("f9c6fc9", f"{name}.pt"), archived("f9c6fc9", f"{name}.pickle")
    lacking = opt.defaults.keys() - cases.OPTIMIZERS[name].keys() - {"variant", "full_batch"}
    lacking -= {"warmup", "krylov_interval", "damping"}  # their defaults follow other options
    if "DRSOM" in name:
        lacking -= {"momentum"}  # its default was another then

    def strip(contents):
        for options in (*contents["param_groups"], contents.get("defaults", {})):
            for key in lacking:
                options.pop(key, None)

    whole = archived("f9c6fc9", f"{name}.pickle")
    cases.train(name, *whole)
    strip(saved["optimizer"])
    loaded = cases.build(name)
    loaded[0].load_state_dict(saved["model"])
    loaded[1].load_state_dict(saved["optimizer"])
    for pair in (loaded, (model, unpickled(opt, strip))):
        assert "lr" in lacking and lacking <= pair[1].defaults.keys()
        cases.train(name, *pair)
        torch.testing.assert_close(pair[0].state_dict(), whole[0].state_dict(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["BFGS", "SemismoothNewton"])
def test_migrations_run_in_turn_and_leave_the_users_dict_alone(name, monkeypatch):
    def recording(version):
        def migration(saved):
            next(iter(saved["state"].values())).setdefault("seen", []).append(version)
            return saved

        return migration

    kind, saved = getattr(to2, name), archived("f9c6fc9", f"{name}.pt")["optimizer"]
    monkeypatch.setattr(kind, "format_version", 3)
    monkeypatch.setattr(kind, "migrations", {1: recording(1), 2: recording(2)})
    loaded = cases.build(name)[1]
    loaded.load_state_dict(saved)
    for opt in (loaded, archived("f9c6fc9", f"{name}.pickle")[1]):
        now = opt.state_dict()
        assert now["state"][0]["seen"] == [1, 2] and now["param_groups"][0]["format_version"] == 3
    assert "seen" not in saved["state"][0] and saved["param_groups"][0]["format_version"] == 1


@pytest.mark.parametrize(("version", "message"), [(99, "upgrade"), (0, "no release"), ("1", "no")])
def test_a_pickle_of_an_unknown_version_is_refused(version, message):
    with pytest.raises(ValueError, match=message):
        unpickled(
            cases.build("BFGS")[1], lambda c: c["param_groups"][0].update(format_version=version)
        )


def test_checkpoints_are_migrated_too(monkeypatch):
    path = ROOT / "f9c6fc9/vision/checkpoints/DRSOM-seed0.pt"
    monkeypatch.setattr(storage, "FORMAT_VERSION", 2)
    with pytest.raises(InputError, match="no release"):
        storage.load_checkpoint(path, {})
    monkeypatch.setattr(storage, "MIGRATIONS", {1: lambda saved: saved | {"new": 1}})
    assert storage.load_checkpoint(path, {})["new"] == 1
