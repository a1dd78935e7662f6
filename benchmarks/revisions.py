"""The same solves in this checkout and in another git revision, in alternating processes."""

import argparse
import gc
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch
from harness import Table, clock, warm_up
from problems import load
from trial import ROWS as TRIAL_ROWS

from gpytorch_adasap import adasap

ROOT = Path(__file__).resolve().parents[1]
ROWS = {"kin40k": 36_000, "protein": 40_000}


@torch.no_grad()
def _measure(arguments):
    """Runs in a child process, with whichever package stands first on its path."""
    backend = "torch" if arguments.trial else "auto"  # The first needs no compiling.
    if not arguments.trial:
        warm_up()
    for name in arguments.sets:
        data = load(arguments.data, name, arguments.rows or ROWS.get(name), 4000)
        gc.collect()  # A full collection takes 0.2 s, and would fall inside the solve in some revisions only.
        with adasap(seed=0, min_size=0, backend=backend) as run, clock() as timer:
            mean = data.model()(data.x_test).mean
        print(json.dumps([name, timer.seconds, run.reports[0].passes, mean.tolist()]))


def _in_child(package_folder):
    command = [sys.executable, __file__, *sys.argv[1:], "--child"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package_folder)}, text=True)
    return [json.loads(line) for line in output.splitlines() if line.startswith('["')]


def _compare(arguments, other_folder):
    sides, results = [(arguments.revision, other_folder), ("this checkout", ROOT)], {}
    for repeat in range(arguments.repeats):
        for side, folder in sides[:: -1 if repeat % 2 else 1]:  # So that a drift in speed favours neither.
            for name, *figures in _in_child(folder):
                results.setdefault(name, {}).setdefault(side, []).append(figures)
    table = Table()
    for name, by_side in results.items():
        reference = torch.tensor(by_side[arguments.revision][0][2])
        for side, repeats in by_side.items():
            seconds, passes, means = zip(*repeats, strict=True)
            table.add(
                {
                    "data": name,
                    "code": side,
                    "median seconds": statistics.median(seconds),
                    "range": f"{min(seconds):.2f} to {max(seconds):.2f}",
                    "passes": passes[0],
                    "largest change of the mean": float((torch.tensor(means) - reference).abs().max()),
                }
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that fetch.py filled")
    parser.add_argument("revision", help="the git revision to compare with")
    parser.add_argument("--sets", nargs="+", default=list(ROWS))
    parser.add_argument("--rows", type=int)
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--trial", action="store_true", help="only show that it runs, as small as can be")
    arguments = parser.parse_args()
    if arguments.trial:
        arguments.rows, arguments.repeats = TRIAL_ROWS, 1
    if arguments.child:
        return _measure(arguments)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "package.tar")
        subprocess.run(
            ["git", "archive", "-o", archive, arguments.revision, "gpytorch_adasap"], cwd=ROOT, check=True
        )
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        _compare(arguments, folder)


if __name__ == "__main__":
    main()
