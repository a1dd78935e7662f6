"""What the benchmark scripts share: arguments, clocks, fresh processes and tables."""

import argparse
import multiprocessing
import shlex
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import gpytorch
import results
import torch
import trial
from problems import Model

from gpytorch_adasap import AdasapLinearOperator, ConvergenceWarning, VarianceReport, adasap


def run(doc, *parts, needs_data=True, trial_rows=trial.ROWS):
    """Run the parts named on the command line, or all of them. Each fills a `Table`, which is saved."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    if needs_data:
        parser.add_argument("--data", type=Path, help="a folder that fetch.py filled; else data is synthetic")
    parser.add_argument("--sets", nargs="+", help="data sets, in place of each part's own")
    parser.add_argument("--rows", type=int, help="training rows, in place of each part's own")
    parser.add_argument("--results", type=Path, default=Path("results"), help="where figures and pictures go")
    parser.add_argument("--keep", action="store_true", help="keep the saved rows of other data sets")
    parser.add_argument("--trial", action="store_true", help="only show that it runs, as small as can be")
    arguments = parser.parse_args()
    if arguments.trial:
        trial.state.is_on, arguments.rows = True, arguments.rows or trial_rows
    if unknown := set(arguments.parts) - set(by_name):
        parser.error(f"no such part: {', '.join(unknown)}")
    if arguments.keep and not arguments.sets:
        parser.error("--keep needs --sets")
    script = Path(sys.argv[0]).stem
    if not arguments.trial:
        warm_up()
    for name in arguments.parts or by_name:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        path = arguments.results / f"{script}.{name}.json"
        Table.rows[:] = results.rows_of_other_sets(path, arguments.sets) if arguments.keep else []
        sets = dict.fromkeys([row["data"] for row in Table.rows] + (arguments.sets or []))
        options = ["--data data"] if getattr(arguments, "data", None) else []
        options += [f"--sets {shlex.join(sets)}"] if sets else []
        options += [f"--rows {arguments.rows}"] if arguments.rows else []
        options += ["--trial"] if arguments.trial else []
        Table.save = partial(results.save, path, " ".join([f"python benchmarks/{script}.py", name, *options]))
        by_name[name](arguments)


def warm_up():
    """Load or compile the numba loops, so that no figure includes that."""
    torch.optim.Adam([torch.zeros(1)]).zero_grad()  # The first optimiser imports much of torch.
    with torch.enable_grad():
        for dtype in (torch.float32, torch.float64):
            x = torch.rand(3000, 2, dtype=dtype)
            kernel = gpytorch.kernels.RBFKernel().to(dtype)
            AdasapLinearOperator.from_kernel(kernel, x, 0.1, seed=0).inv_quad(x).backward()
            with adasap(min_size=0, num_variance_samples=8):
                _ = Model(x, x[:, 0], kernel).to(dtype).eval()(x[:200] + 0.1).variance


@contextmanager
def clock():
    timer, began = SimpleNamespace(), time.perf_counter()
    yield timer
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    timer.seconds = time.perf_counter() - began


@contextmanager
def time_in(owner, name):
    """Adds up the seconds that calls of one method take."""
    timer, method = SimpleNamespace(seconds=0.0), getattr(owner, name)

    def timed(*arguments, **keywords):
        with clock() as call:
            method(*arguments, **keywords)
        timer.seconds += call.seconds

    with patch.object(owner, name, timed):
        yield timer


def variance_report(run):
    """Up to 1,024 rows, variances are exact and have none."""
    return run.variance_reports[0] if run.variance_reports else VarianceReport(0.0, 0.0, True, 0, 0, 0, 0.0)


def best_seconds(work, repeats=3):
    times = []
    for _ in range(trial.shrunk(repeats, 1)):
        with clock() as timer:
            work()
        times.append(timer.seconds)
    return min(times)


@contextmanager
def short_solves():
    """For runs that are cut off on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def resident_gb(field="VmHWM"):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e9


def _with_memory(figures):
    return figures | {"memory, GB": figures.get("memory, GB", resident_gb())}


def _measured(work, *arguments):
    warm_up()
    return _with_memory(work(*arguments))


def isolated(work, *arguments, timeout=None):
    """`work`'s figures and peak resident memory, from a process of its own. A trial saves that time."""
    if trial.state.is_on:
        return _with_memory(work(*arguments))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_measured, work, *arguments).result(timeout)
        except BrokenProcessPool:
            return {"outcome": "killed, probably out of memory"}
        except TimeoutError:
            for process in multiprocessing.active_children():
                process.kill()
            return {"outcome": f"not done in {timeout:,.0f} s"}


def thrice(work, *arguments):
    """As `isolated`, three times. Figures in seconds become lists, and the others are the last run's."""
    runs = [isolated(work, *arguments) for _ in range(trial.shrunk(3, 1))]
    return runs[-1] | {name: [one[name] for one in runs] for name in runs[-1] if name.endswith(", s")}


class Table:
    """Prints and saves rows as they come. `rows` has all those of the part that is running."""

    header, save, rows = None, None, []

    def add(self, row):
        Table.rows.append(row)
        if Table.save is not None:  # Only `run` names a file.
            Table.save(Table.rows)
        if (shown := results.shown(row)).keys() != self.header:
            self.header = shown.keys()
            print(f"\n{results.markdown([row])}", flush=True)
        else:
            print(results.line(map(results.cell, shown.values())), flush=True)
