"""What each rank runs in the multi-process tests: python ranks.py SCENARIO RANK RANKS FOLDER."""

import os
import signal
import sys
import time
import warnings
from datetime import timedelta
from types import SimpleNamespace
from unittest import mock

import gpytorch
import torch
import torch.distributed as dist
from optimum import fresh_model
from reference import Model, data, matern

from gpytorch_adasap import AdasapLinearOperator, adasap, fit, load_posterior, save_posterior
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.solvers import PCG, Adasap, Vecchia
from gpytorch_adasap.solvers._adasap import _sweeps
from gpytorch_adasap.solvers._adasap._sweeps import ExtrapolatedSweeps
from gpytorch_adasap.solvers._recurrence import Recurrence


def problem():
    torch.manual_seed(0)
    return Model(*data(701), matern(ard_num_dims=3)), torch.rand(9, 3).double()


def everything(rank, group, folder, device="cpu"):
    (model, test), results = (part.to(device) for part in problem()), {}
    torch.manual_seed(100 + rank)
    for name, solver in (("paper", Adasap.paper(block_size=200)), ("pcg", PCG()), ("mean", Adasap())):
        with adasap(min_size=0, process_group=group, solver=solver, checkpoint=f"{folder}/{name}"):
            prediction = model(test)
        results[name] = prediction.mean.detach()
    results |= {"variance": prediction.variance, "sample": prediction.sample()}
    with adasap(min_size=0, process_group=group) as run:
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        value = mll(model(*model.train_inputs), model.train_targets)
        value.backward()
    assert run.reports
    return results | {
        "value": value.detach(),
        "gradient": torch.cat([p.grad.flatten() for p in model.parameters()]),
    }


def saving(rank, group, folder):
    (model, test), (other, _) = problem(), problem()
    save_posterior(model, f"{folder}/posterior", process_group=group)
    load_posterior(other, f"{folder}/posterior")
    with torch.no_grad(), adasap(process_group=group) as run:
        return {"mean": other(test).mean, "variance": other(test).variance, "solves": len(run.reports)}


def on_one_gpu(rank, group, folder):
    return {name: result.cpu() for name, result in everything(rank, group, folder, "cuda:0").items()}


def crowded():
    torch.manual_seed(0)
    return Model(*data(1000, 2), matern(2.5, 0.3)), torch.rand(9, 2).double()


def near_linear(rank, group, folder):
    Shards.dense_speed = 0.01  # At this size, dense products would be quicker.
    model, test = crowded()
    torch.manual_seed(100 + rank)
    with adasap(min_size=0, process_group=group, solver=Vecchia(), checkpoint=f"{folder}/solve") as run:
        prediction = model(test)
        results = {"mean": prediction.mean.detach(), "variance": prediction.variance}
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        value = mll(model(*model.train_inputs), model.train_targets)
        value.backward()
    assert {(report.solver, report.backend) for report in run.reports} == {("Vecchia", "split")}
    return results | {
        "value": value.detach(),
        "gradient": torch.cat([p.grad.flatten() for p in model.parameters()]),
    }


def unfitted():
    torch.manual_seed(0)
    return fresh_model(*data(1100, 2))


def fits(rank, group, folder):
    Shards.dense_speed, results = 0.01, {}  # So that Vecchia's fit takes split products.
    for solver in (Adasap(), Vecchia()):
        model, name = unfitted(), type(solver).__name__
        torch.manual_seed(100 + rank)
        report = fit(model, min_size=0, process_group=group, solver=solver, checkpoint=f"{folder}/{name}")
        assert report.converged
        results[name] = model.state_dict()
    return results


def relay(rank, group, folder):
    """Two passes with the relay and without, then a group in which rank 1 stays silent."""
    torch.manual_seed(0)
    (x, y), results, calls = data(1500, 5), {}, []
    for name in ("all_reduce", "broadcast"):
        setattr(dist, name, mock.Mock(wraps=getattr(dist, name)))
    step = Recurrence.step

    def counted(*arguments):
        calls.append(dist.all_reduce.call_count + dist.broadcast.call_count)
        step(*arguments)

    def solved(group):
        options = {"solver": Adasap(block_size=50), "max_passes": 2, "process_group": group}
        return AdasapLinearOperator.from_kernel(matern().double(), x, 0.1, **options).solve(y)

    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        with mock.patch.object(Recurrence, "step", counted):
            results["relayed"] = solved(group)
        results["collectives"] = int(torch.tensor(calls[:25]).diff().max())

        def plainly(job, blocks, residual):
            return _sweeps._steps(job, blocks, SimpleNamespace(residual_at=residual.take))

        with mock.patch.object(_sweeps, "relayed_steps", plainly):
            results["plain"] = solved(group)
    impatient = Shards([x.device], dist.new_group(timeout=timedelta(seconds=3)))
    try:
        impatient.all_reduce(y) if rank == 0 else None
    except RuntimeError as error:
        results["timeout"] = str(error)
    dist.barrier()
    return results


def mismatches(rank, group, folder):
    messages = []
    for spoil in ("tolerance", "inputs", "targets", "noise"):
        model, test = problem()
        if rank == 1:
            model.train_inputs[0][500, 0] += spoil == "inputs"
            model.train_targets[3] += torch.nan if spoil == "targets" else 0
            model.likelihood.raw_noise.data += spoil == "noise"
        try:
            with adasap(
                min_size=0, process_group=group, tolerance=1e-4 if rank and spoil == "tolerance" else 1e-3
            ):
                model(test)
        except ValueError as error:
            messages.append(str(error))
    return messages


def die_after(passes):
    advance = ExtrapolatedSweeps.advance

    def fatal(self, allowance):
        if self._sweeps == passes:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return advance(self, allowance)

    ExtrapolatedSweeps.advance = fatal


def killed(rank, group, folder):
    if rank == 1:
        die_after(1)
    model, test = problem()
    with adasap(min_size=0, process_group=group):
        model(test)


def killed_with_checkpoint(rank, group, folder):
    from gpytorch_adasap.solvers import _checkpoint

    _checkpoint._LEAST_SECONDS = _checkpoint._COST_RATIO = 0
    die_after(8)
    model, test = problem()
    with adasap(min_size=0, tolerance=1e-7, checkpoint=f"{folder}/solve"):
        model(test)


if __name__ == "__main__":
    scenario, rank, ranks, folder = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
    torch.set_num_threads(1)
    # With no back end named, torch picks one.
    dist.init_process_group(
        None if scenario == "relay" else "gloo", f"file://{folder}/store", timedelta(seconds=120), ranks, rank
    )
    torch.save(globals()[scenario](rank, dist.group.WORLD, folder), f"{folder}/result{rank}")
    time.sleep(0.2)  # Under torch 2.4, a gloo group can hang if it ends straight after a collective.
    dist.destroy_process_group()
