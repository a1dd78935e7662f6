"""Runs benchmark commands in one process, each with `--trial`, so that they share imports and loops."""

import runpy
import shlex
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "benchmarks"))


def run_trial(command):
    from placement import machine_with

    script, *arguments = shlex.split(command)
    with ExitStack() as stack:
        if script.endswith("/gpu.py") or "gpus" in arguments:
            stack.enter_context(machine_with(1, capability=(9, 0)))
            counters = {"max_memory_allocated": lambda *_: 0, "reset_peak_memory_stats": lambda *_: None}
            stack.enter_context(mock.patch.multiple("torch.cuda", **counters))
        sys.argv = [script, *arguments, "--trial"]
        runpy.run_path(str(ROOT / script), run_name="__main__")


if __name__ == "__main__":
    for command in sys.argv[1:]:
        began = time.perf_counter()
        run_trial(command)
        print(f"{command} took {time.perf_counter() - began:.1f} s", file=sys.stderr)
