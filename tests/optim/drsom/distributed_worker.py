"""Run by torchrun: trains each scenario on two ranks and saves what each rank ends with."""

import math
import os
import sys
import warnings
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from unittest import mock

import geoopt
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.helpers import batch, flat, mlp, noisy_net, through_file, with_backward

STEPS = 60
NAN_STEPS = (0, 20, 24)  # the first, a measured and an ordinary one
MAX_NORM = 0.3
CONSTRAINED = ["PenaltySQP", "PenaltySQP minibatch", "AugmentedLagrangian"]
FULL_BATCH = [
    "ARNT",
    "RiemannianDRSOM minibatch",
    "SemismoothNewton",
    "SemismoothNewton minibatch",
    "LBFGS",
    "TrustRegion",
    "TRPO",
    *CONSTRAINED,
]
SCENARIOS = {
    "ddp": {"weight_decay": 0.01},
    "ddp backward": {},
    "ddp accumulation": {},
    "ddp static_graph": {},
    "ddp bucket_view": {},
    "ddp bucket_view differences": {"curvature": "differences"},
    "ddp bucket_view backward": {"curvature": "differences"},
    "ddp find_unused": {},
    "ddp exact": {"curvature": "exact"},
    "ddp differences": {"curvature": "differences"},
    "ddp plain": {"variant": "plain"},
    "ddp kronecker": {"metric": "kronecker"},
    "ddp nan": {},
    "manual": {},
    "fsdp": {"curvature": "differences"},
    "fsdp auto": {"weight_decay": 0.01},
    "fsdp backward": {"curvature": "differences"},
    "fsdp interpolation": {"curvature": "interpolation"},
    "fsdp mesh": {"curvature": "differences"},
    "fsdp resume": {"curvature": "differences"},
    "fsdp nan": {"curvature": "differences"},
}
# These run `loss.backward(); opt.step()`.
LOOPS = [
    "ddp loop",
    "ddp loop accumulation clipping",
    "ddp loop sphere",
    "ddp loop kronecker",
    "ddp loop kronecker resume",
    "fsdp loop kronecker",
    "fsdp loop clipping nan",
    "fsdp loop clipping nan resume",
    "fsdp loop clipping nan whole resume",
    "ddp loop sparse",
    "ddp loop constrained accumulation",
    "fsdp loop sparse",
    "fsdp loop sparse resume",
    "fsdp loop constrained",
    "fsdp loop constrained resume",
]
if not hasattr(torch.cpu.Stream, "record_event"):  # torch 2.6 has FSDP2 only on GPUs
    SCENARIOS = {name: options for name, options in SCENARIOS.items() if "fsdp" not in name}
    LOOPS = [name for name in LOOPS if "fsdp" not in name]


def loop_options(name):
    return {"total_steps": STEPS, "metric": "kronecker" if "kronecker" in name else "auto"}


def network(sphere):
    model = mlp().double()
    if sphere:
        model[0].weight = geoopt.ManifoldParameter(
            geoopt.Sphere().projx(model[0].weight), geoopt.Sphere()
        )
    return model


def build(name, options):
    model = network("sphere" in name)
    if name.startswith("ddp"):
        model = nn.parallel.DistributedDataParallel(
            model,
            static_graph="static_graph" in name,
            gradient_as_bucket_view="bucket_view" in name,
            find_unused_parameters="find_unused" in name,
        )
    elif name.startswith("fsdp"):
        shape, names = ((1, 2), ("copies", "shards")) if "mesh" in name else ((2,), ("shards",))
        mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
        fully_shard(model[0], mesh=mesh)
        fully_shard(model, mesh=mesh)
    else:
        options = {**options, "process_group": dist.group.WORLD}
    return model, optimizer(name, model, options)


def optimizer(name, model, options):
    if "sparse" in name:
        first, *rest = model.parameters()
        groups = [{"params": [first], "regularizer": to2.prox.GroupLasso(0.04, dim=1)}]
        groups.append({"params": rest, "regularizer": to2.prox.L1(1e-3)})
        return to2.SemismoothNewton(groups, **options)
    if "constrained" in name:
        return to2.PenaltySQP(model.parameters(), full_batch=False, **options)
    kind = to2.RiemannianDRSOM if "sphere" in name else to2.DRSOM
    return kind(model.parameters(), **options)


def closure_for(name, model, opt, step):
    rank = dist.get_rank()
    x, y = (t.chunk(2)[rank] for t in batch(step, dtype=torch.float64))
    spoiled = "nan" in name and rank == 1 and step in NAN_STEPS

    def loss():
        # At the last of them only the loss is NaN, so the gradients do not spread the word.
        inputs = x * math.nan if spoiled and step != NAN_STEPS[-1] else x
        return cross_entropy(model(inputs), y) + (math.nan if spoiled else 0)

    def accumulating():
        opt.zero_grad()
        with model.no_sync():
            (cross_entropy(model(x[:8]), y[:8]) / 2).backward()
        last = cross_entropy(model(x[8:]), y[8:]) / 2
        last.backward()
        return last

    def manual():
        value = with_backward(opt, loss)()
        for p in model.parameters():
            dist.all_reduce(p.grad.div_(2))
        return value

    kinds = {"backward": with_backward(opt, loss), "accumulation": accumulating, "manual": manual}
    return kinds.get(name.split()[-1], loss)


def objective(model, opt, x, y):
    loss = cross_entropy(logits := model(x), y)
    return opt.lagrangian(loss, logits.square().mean(0) - 2) if hasattr(opt, "lagrangian") else loss


def ordinary_step(name, model, opt, step):
    rank = dist.get_rank()
    x, y = (t.chunk(2)[rank] for t in batch(step, dtype=torch.float64))
    if "nan" in name and rank == 1 and step in NAN_STEPS:
        x = x * math.nan
    opt.zero_grad()
    if "accumulation" in name:
        with model.no_sync():
            (objective(model, opt, x[:8], y[:8]) / 2).backward()
        (objective(model, opt, x[8:], y[8:]) / 2).backward()
    else:
        objective(model, opt, x, y).backward()
    if "clipping" in name:
        nn.utils.clip_grad_norm_(model.parameters(), MAX_NORM)
    opt.step()


def through_rank_zero(name, options, model, opt):
    """As Lightning and Accelerate save and load a single file."""
    how = StateDictOptions(full_state_dict=True, cpu_offload=True)
    weights, state = through_file(get_state_dict(model, opt, options=how))
    model, opt = build(name, options)
    how = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(model, weights, options=how)
    set_optimizer_state_dict(model, opt, state, options=how)
    return model, opt


def run(name, options, folder):
    model, opt = build(name, options)
    accepted = []
    for step in range(STEPS):
        if "whole resume" in name and step == 15:
            model, opt = through_rank_zero(name, options, model, opt)
        elif "resume" in name and step == 15:
            weights, state = get_state_dict(model, opt)
            dcp.save({"model": weights, "opt": state}, checkpoint_id=folder / name)
            model, opt = build(name, options)
            weights, state = get_state_dict(model, opt)
            dcp.load({"model": weights, "opt": state}, checkpoint_id=folder / name)
            set_state_dict(model, opt, model_state_dict=weights, optim_state_dict=state)
        if name in LOOPS:
            ordinary_step(name, model, opt, step)
        else:
            opt.step(closure_for(name, model, opt, step))
        accepted.append(opt.last_step.accepted if isinstance(opt, to2.DRSOM) else True)
    whole = [p.full_tensor() if name.startswith("fsdp") else p for p in model.parameters()]
    weights = torch.cat([p.detach().flatten() for p in whole])
    result = {"weights": weights, "accepted": accepted, "memory": opt.options.get("memory")}
    return result | ({"multipliers": opt.multipliers.ineq} if "constrained" in name else {})


def ordinary_loop(name, folder, roots):
    eigh = mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh)
    with warnings.catch_warnings(record=True) as caught, eigh as spy:
        warnings.simplefilter("always")
        result = run(name, loop_options(name), folder)
    roots[name] = sum(len(call.args[0]) for call in spy.call_args_list)
    return {**result, "warnings": [str(w.message) for w in caught]}


def full_batch(name, shards=2):
    """Each rank holds half of the data."""
    model = network(sphere=name.startswith(("ARNT", "Riemannian")))
    if shards > 1:
        model = nn.parallel.DistributedDataParallel(model)
    x, y = (
        t.chunk(shards)[dist.get_rank() if shards > 1 else 0] for t in batch(0, 64, torch.float64)
    )
    options = {"full_batch": False, "step_size": 0.05} if "minibatch" in name else {}
    if name.startswith("SemismoothNewton"):
        options = {"regularizer": to2.prox.L1(1e-3), "full_batch": "minibatch" not in name}
    options = {"ARNT": {"warm_start": 1}, "RiemannianDRSOM minibatch": {}}.get(name, options)
    options = {"max_kl": 0.2, "directions": 3} if name == "TRPO" else options
    opt = getattr(to2, name.split()[0])(model.parameters(), **options)

    def closure():
        logits = model(x)
        loss = cross_entropy(logits, y) + 0.01 * sum(p.square().sum() for p in model.parameters())
        if name == "TRPO":
            return loss, (logits - old).square().mean()
        return to2.Constrained(loss, eq=logits.mean(0) - 1) if name in CONSTRAINED else loss

    for _ in range(4):
        with torch.no_grad():
            old = model(x)
        opt.step(closure)
    return flat(model)


def traffic():
    """The bytes of our own collectives on each step, for a model with buffers."""
    model = nn.parallel.DistributedDataParallel(noisy_net().double())
    opt, sent, all_reduce = to2.DRSOM(model.parameters()), [], dist.all_reduce

    def counted(tensor, **options):
        sent[-1] += tensor.nbytes
        return all_reduce(tensor, **options)

    dist.all_reduce = counted
    for step in range(30):
        sent.append(0)
        opt.step(closure_for("ddp", model, opt, step))
    dist.all_reduce = all_reduce
    return {"bytes": sent, "batches": model.module[1].num_batches_tracked.item()}


def uneven():
    model, opt = build("ddp", {})
    with model.join():
        for step in range(3 + 6 * dist.get_rank()):
            ordinary_step("ddp", model, opt, step)
    return opt.options["step"]


def independent():
    """Only one rank steps, so any collective would hang."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for options in ({}, {"process_group": None}) if dist.get_rank() == 0 else ():
            model = mlp().double()
            opt = to2.DRSOM(model.parameters(), **options)
            opt.step(closure_for("alone", model, opt, 0))
    return [str(w.message) for w in caught]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if hasattr(os, "SCHED_BATCH"):
        # On a busy machine a collective waits for a time slice, unless both ranks take turns on
        # one core and gloo's threads do not preempt each other.
        with suppress(OSError):  # a container may forbid it
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    results = {name: run(name, options, folder) for name, options in SCENARIOS.items()}
    results["roots"] = roots = {}
    results.update({name: ordinary_loop(name, folder, roots) for name in LOOPS})
    results.update({name: full_batch(name) for name in FULL_BATCH})
    results.update(traffic=traffic(), uneven=uneven(), independent=independent())
    torch.save(results, folder / f"{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()
    # FSDP2's groups outlive that, and their threads may abort an interpreter that is shutting down.
    os._exit(0)
