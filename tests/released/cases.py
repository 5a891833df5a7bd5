"""The runs whose files a release has saved. Only the public API is used, so any release can
run this: `python tests/released/cases.py FOLDER`, with that release first on PYTHONPATH."""

import io
import pickle
import sys
import zipfile
from pathlib import Path
from unittest import mock

import geoopt
import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from typer.testing import CliRunner

import torchopt2 as to2

OPTIMIZERS = {
    "DRSOM": {"total_steps": 50},
    "DRSOM-plain": {"variant": "plain"},
    "DRSOM-full": {"full_batch": True},
    "GradientDescent": {},
    "NonlinearCG": {},
    "BFGS": {},
    "LBFGS": {"history": 5},
    "Newton": {},
    "TrustRegion": {},
    "CubicNewton": {},
    "BlockCoordinateDescent": {},
    "LevenbergMarquardt": {},
    "SemismoothNewton": {"regularizer": to2.prox.GroupLasso(1e-3)},
    "SemismoothNewton-full": {"regularizer": to2.prox.L1(1e-3), "full_batch": True},
    "SemismoothNewton-box": {"regularizer": to2.prox.Box(-1, 1), "variant": "fista"},
    "SemismoothNewton-ball": {"regularizer": to2.prox.L2Ball(2.0), "full_batch": True},
    "PenaltySQP": {"bounds": (-2, 2)},
    "PenaltySQP-folded": {"fold": True, "history": 5},
    "PenaltySQP-minibatch": {"full_batch": False},
    "AugmentedLagrangian": {},
    "AugmentedLagrangian-interior": {"inequalities": "interior", "bounds": (-2, 2)},
    "RiemannianDRSOM": {},
    "RiemannianDRSOM-full": {"full_batch": True},
    "RiemannianLBFGS": {"history": 5},
    "ARNT": {"warm_start": 1},
    "TRPO": {},
    "TRPO-cg": {"solver": "cg"},
}
# Saved by 3754315 and later. A "carried" one began in f9c6fc9, and went on in that release.
LATER_OPTIMIZERS = {
    "DRSOM-gradients": {"total_steps": 50},
    "DRSOM-open": {},
    "DRSOM-kronecker": {"total_steps": 50, "metric": "kronecker", "momentum": 0.8},
    "DRSOM-carried": {"total_steps": 50},
    "ARNT-carried": {"warm_start": 1},
    "RiemannianDRSOM-full-carried": {"full_batch": True},
}
STEPS = 3


def numbers(seed, *shape):
    """The same on every version of torch."""
    return torch.from_numpy(np.sin(seed + 1.7 * np.arange(np.prod(shape)) ** 2).reshape(shape))


def build(name, seed=0):
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)).double()
    for i, p in enumerate(model.parameters()):
        p.data = numbers(seed + i, *p.shape) / 2
    if name.startswith(("Riemannian", "ARNT")):
        manifold = geoopt.Sphere() if name.startswith("ARNT") else to2.manifolds.Grassmann()
        model[0].weight = geoopt.ManifoldParameter(manifold.projx(model[0].weight.data), manifold)
    options = (OPTIMIZERS | LATER_OPTIMIZERS)[name]
    return model, getattr(to2, name.split("-")[0])(model.parameters(), **options)


def data():
    x = numbers(9, 24, 3)
    return x, (x + numbers(4, 24, 3)).argmax(1)


def train(name, model, opt, steps=STEPS):
    x, y = data()
    for _ in range(steps):
        old = model(x).detach()

        def closure():
            logits = model(x)
            loss = cross_entropy(logits, y)
            if name == "LevenbergMarquardt":
                return logits - torch.eye(3)[y]
            if name.startswith(("PenaltySQP", "AugmentedLagrangian")):
                return to2.Constrained(loss, logits.square().mean(0) - 1, logits.mean())
            return (loss, (logits - old).square().mean()) if name.startswith("TRPO") else loss

        if name == "DRSOM-gradients":
            opt.zero_grad()
            closure().backward()
            opt.step()
        else:
            opt.step(closure)


def objects():
    """Problems and results, as a user would pickle them."""
    c, x0 = to2.conic, torch.tensor([0.5, 0.5], dtype=torch.float64)
    cones = [c.Zero(1), c.Free(1), c.Nonnegative(1), c.SecondOrder(2), c.RotatedSecondOrder(3)]
    cones += [c.PSD(2), c.Exponential(), c.Power(0.3)]
    b = [1, 0, 1, 2, 0, 2, 2, 0, 2, 0, 2, -1, 1, 2, 2, 2, 0]
    A = np.sin(np.arange(34.0) ** 2).reshape(17, 2) / 4
    A[0] = 4, 4
    problem, rows = to2.ConicProblem([1, 2], A, b, cones), ([[1.0, 2], [3, 1]], [4.0, 6])
    return {
        "problem": problem,
        "linear_program": to2.LinearProgram([-1, -1], rows[0], row_upper=rows[1]),
        "solve": to2.solve(problem),
        "linprog": to2.linprog([-1, -1], *rows),
        "batch": to2.linprog([[-1, -1], [-1, 0]], *rows),
        "minimize": to2.minimize(lambda x: (x - 1).square().sum(), x0),
        "constrained": to2.minimize(lambda x: x.sum(), x0, ineq=lambda x: x.square().sum() - 1),
        "fit": to2.least_squares(lambda x: torch.cat([x - 1, x.exp()]), x0, covariance=True),
    }


def distributed_state(flat):
    """What torch.distributed.checkpoint gets from DRSOM. Its own files would hold this path."""
    from torch.distributed.checkpoint import state_dict as tool

    model, opt = build("DRSOM")
    train("DRSOM", model, opt)
    options = tool.StateDictOptions(flatten_optimizer_state_dict=flat)
    return tool.get_optimizer_state_dict(model, opt, options=options)


def black_box(log, calls, **limits):
    """The minimum is 0.5, at (0.5, 1.5)."""

    def fun(x):
        calls.append(x.tobytes())
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2

    return to2.minimize(fun, np.zeros(2), ineq=lambda x: x.sum() - 2, log=log, **limits)


def experiment(config, output):
    from experiments.__main__ import app

    return CliRunner().invoke(app, [str(config), "--output", str(output), "--quiet"])


def save(folder):
    """`folder` holds the inputs: plan.mps, vision.toml and rl.toml."""
    from experiments.runner import storage
    from torchopt2.cli import app

    with zipfile.ZipFile(folder / "optimizers.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in OPTIMIZERS | LATER_OPTIMIZERS:
            model, opt = build(name)
            if name.endswith("-carried"):
                with zipfile.ZipFile(folder.parent / "f9c6fc9/optimizers.zip") as first:
                    model, opt = pickle.loads(first.read(f"{name.removesuffix('-carried')}.pickle"))
            train(name, model, opt)
            archive.writestr(f"{name}.pickle", pickle.dumps((model, opt)))
            ahead = pickle.loads(archive.read(f"{name}.pickle"))
            train(name, *ahead)
            saved = {"model": model, "optimizer": opt, "later": ahead[0]}
            torch.save({k: v.state_dict() for k, v in saved.items()}, file := io.BytesIO())
            archive.writestr(f"{name}.pt", file.getvalue())
        archive.writestr("objects.pickle", pickle.dumps(objects()))
        layouts = {flat: distributed_state(flat) for flat in (False, True)}
        archive.writestr("distributed.pickle", pickle.dumps(layouts))

    def then_interrupt(*arguments, save=storage.save_checkpoint):
        save(*arguments)
        raise KeyboardInterrupt

    for name in ("vision", "rl"):
        with mock.patch.object(storage, "save_checkpoint", then_interrupt):
            assert experiment(folder / f"{name}.toml", folder / name).exit_code == 130
    arguments = ["solve", str(folder / "plan.mps"), "--output", str(folder / "plan.json")]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    black_box(folder / "evaluations.jsonl", [], max_evals=9)


if __name__ == "__main__":
    save(Path(sys.argv[1]))
