"""Runs a range of draws, prints each fault, and counts the outcomes."""

import argparse
import sys
import time
from collections import Counter

from .problems import SERVED_ROWS
from .programs import ACCEPTED, Program

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("seeds", type=int, nargs="+", help="stop, or start stop [step], as for range()")
parser.add_argument("--verbose", action="store_true", help="print every draw")
arguments, counts = parser.parse_args(), Counter()
for seed in range(*arguments.seeds):
    program, began = Program(seed, SERVED_ROWS if seed % 500 == 499 else None), time.perf_counter()
    outcome, detail = program.run()
    counts[outcome] += 1
    if arguments.verbose or outcome not in ACCEPTED:
        print(f"{seed} {outcome} ({time.perf_counter() - began:.1f} s) {detail}\n    {program}", flush=True)
print(dict(counts))
sys.exit(any(outcome not in ACCEPTED for outcome in counts))
