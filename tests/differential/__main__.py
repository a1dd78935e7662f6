"""Runs a range of draws in several processes, prints each fault, and counts the outcomes."""

import argparse
import multiprocessing
import os
import sys
from collections import Counter
from functools import partial

from .programs import ACCEPTED, run_draw

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="+", help="stop, or start stop [step], as for range()")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--device", default="cpu", help="of the models")
    parser.add_argument("--verbose", action="store_true", help="print every draw")
    arguments, counts = parser.parse_args(), Counter()
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:
        draw = partial(run_draw, device=arguments.device)
        for outcome, account in pool.imap_unordered(draw, range(*arguments.seeds)):
            counts[outcome] += 1
            if arguments.verbose or outcome not in ACCEPTED:
                print(account, flush=True)
    print(dict(counts))
    sys.exit(any(outcome not in ACCEPTED for outcome in counts))
