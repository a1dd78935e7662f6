"""Scaling over ranks and devices, on a synthetic problem with eight inputs, and down to a memory limit."""

import ctypes
import gc
import tempfile
from pathlib import Path

import gpytorch
import numpy as np
import torch
import torch.distributed as dist
from harness import Table, clock, isolated, resident_gb, run, short_solves
from problems import chosen, load
from trial import shrunk

from gpytorch_adasap import AdasapLinearOperator, adasap, fit
from gpytorch_adasap.backends._kdtree import KdTree
from gpytorch_adasap.matrix._columns import Placement
from gpytorch_adasap.matrix._matrix import KernelMatrix
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.solvers._adasap._blocks import BlockPlan, Partition, tree_leaves
from gpytorch_adasap.support._fingerprint import fingerprint


def _problem(rows):
    x = torch.randn(rows, 8, generator=torch.Generator().manual_seed(0))
    return gpytorch.kernels.RBFKernel().initialize(lengthscale=2.5), x, x.sin().sum(1)


@torch.no_grad()
def _solve(problem, **options):
    operator = AdasapLinearOperator.from_kernel(*problem[:2], 0.1, seed=0, **options)
    with short_solves():
        operator.solve(problem[2])
    return operator.reports[0]


def _count_traffic():
    """The bytes that this rank hands to collectives between one block's product and the next."""
    steps = [0]

    def counting(method, count):
        def counted(self, *arguments, **keywords):
            count(*arguments)
            return method(self, *arguments, **keywords)

        return counted

    def add(tensor, *_):
        steps[-1] += tensor.nbytes

    for name in ("start_all_reduce", "broadcast"):
        setattr(Shards, name, counting(getattr(Shards, name), add))
    KernelMatrix.subtract_columns = counting(KernelMatrix.subtract_columns, lambda *_: steps.append(0))
    return steps


def _rank(rank, ranks, folder, rows, options):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    _solve(_problem(min(rows, 3000)))  # It loads the compiled loops.
    problem, steps = _problem(rows), _count_traffic()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident_gb("VmRSS")
    report = _solve(problem, **{"process_group": dist.group.WORLD} | options)
    figures = {"ranks": ranks, "rows": rows, "passes": report.passes, "seconds": report.seconds}
    figures |= {
        "median bytes a step": sorted(steps)[len(steps) // 2],
        "solver MB a rank": round(1e3 * (resident_gb() - before)),
    }
    if rank == 0:
        torch.save(figures, f"{folder}/figures")
    dist.destroy_process_group()


def _launch(ranks, rows, **options):
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (ranks, folder, rows, options), ranks)
        return torch.load(f"{folder}/figures")


def ranks(arguments):
    """One and two single-thread Gloo ranks. Two whole solves at once show the most that two cores give."""
    table, rows = Table(), arguments.rows or 100_000
    one, two, apart = _launch(1, rows), _launch(2, rows), _launch(2, rows, process_group=None)
    for label, figures, solves in (("one rank", one, 1), ("two ranks", two, 1), ("two solves", apart, 2)):
        speed_up = solves * one["seconds"] / figures["seconds"]
        table.add({"run": label, "seconds": figures["seconds"], "speed-up": speed_up})


def traffic(arguments):
    """One pass on two ranks, at n and 10n rows."""
    table, rows = Table(), arguments.rows or 30_000
    for size in (rows, 10 * rows):
        figures = _launch(2, size, max_passes=1)
        table.add({name: figures[name] for name in ("rows", "median bytes a step", "solver MB a rank")})


def host(arguments):
    """The work that stays on the CPU beside four GPUs, at ten million rows and with a GPU's block size."""
    table, (_, x, _), rng = Table(), _problem(arguments.rows or 10_000_000), np.random.default_rng(0)
    points, cpu, plan = (
        x.double(),
        torch.device("cpu"),
        BlockPlan.draw(len(x), 2048, min(1024, len(x) // 8), rng),
    )
    placement = Placement(np.arange(len(x)), Shards([cpu] * 4), cpu)

    def timed(work, when, function):
        with clock() as timer:
            result = function()
        table.add({"work": work, "when": when, "seconds": timer.seconds})
        return result

    leaves = timed(
        "a tree of blocks",
        "each pass, beside the one before",
        lambda: tree_leaves(points.numpy(), plan.rest, 2048, rng),
    )
    timed("their indices", "each pass", lambda: Partition(leaves, False).locate(placement, plan.pivots))
    timed("a k-d tree", "once for limits, once for variances", lambda: KdTree.build(points.numpy()))
    timed("a fingerprint", "once, with ranks or a checkpoint", lambda: fingerprint(points))


def gpus(arguments):
    """Two passes on one GPU, two GPUs and so on, from data on the CPU."""
    if not torch.cuda.device_count():
        print("No GPU is visible.")
    table, first = Table(), None
    for count in range(1, torch.cuda.device_count() + 1):
        devices = [f"cuda:{index}" for index in range(count)]
        _solve(_problem(shrunk(50_000, 400)), devices=devices, max_passes=1)  # Triton compiles here.
        report = _solve(_problem(arguments.rows or 4_000_000), devices=devices, max_passes=2)
        first = first or report.seconds
        peak = torch.cuda.max_memory_allocated(0) / 1e9
        torch.cuda.reset_peak_memory_stats(0)
        table.add(
            {
                "GPUs": count,
                "seconds": report.seconds,
                "speed-up": first / report.seconds,
                "peak GB a GPU": peak,
            }
        )


def _job_within(folder, name, rows, limit):
    """Predictions at the data set's hyperparameters, and then a fit."""
    data, small = load(folder, name, rows), load(folder, name, shrunk(8000, 100))
    for own in (small, data):  # The first loads all compiled loops.
        gc.collect()
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, figures = resident_gb("VmRSS"), {}
        with adasap(
            seed=0, progress=False, max_memory=limit and 1e9 * limit, max_cholesky_size=0, min_size=0
        ):
            with torch.no_grad(), clock() as predicting:
                prediction = (model := own.model()).likelihood(model(own.x_test))
                figures["test NLL"] = f"{own.nll(prediction.mean, prediction.variance):.3f}"
            figures |= {"prediction, s": predicting.seconds, "its GB": resident_gb() - before}
            del model, prediction
            gc.collect()
            figures |= {"fit, s": fit(own.unfitted()).seconds, "memory, GB": resident_gb() - before}
    return {"data": name, "rows": len(data.x), "max_memory, GB": limit} | figures


def max_memory(arguments):
    """The time and the growth in resident memory of means, variances and a fit, with a limit and without."""
    table, cases = Table(), {"kin40k": (None, 0.3), "field": (300_000, 0.7)}
    for name in chosen(arguments, *cases):
        rows, limit = cases.get(name, (None, 0.3))
        for own in (None, limit):
            table.add(isolated(_job_within, arguments.data, name, arguments.rows or rows, own))


if __name__ == "__main__":
    run(__doc__, ranks, traffic, host, gpus, max_memory)
