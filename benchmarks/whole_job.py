"""The whole job: fit from GPyTorch's starting values, then means and variances, beside three peers."""

import json
import time
import warnings

import numpy as np
import peers
import torch
from harness import Table, clock, isolated, run
from problems import chosen, load
from trial import shrunk

from gpytorch_adasap import ConvergenceWarning, adasap, fit

SETS = "kin40k", "protein", "pol", "elevators", "satellite", "airs", "sst", "sgemm"
CAP, CAP_RANGE = 2, (60, 240)  # A peer may train for so many times our whole job, within so many seconds.


def _ours(data, cap):
    report = fit(model := data.unfitted(), seed=0)
    values = {name.split(".")[-1]: own.squeeze().tolist() for name, own in report.hyperparameters.items()}
    print(json.dumps(values), flush=True)
    yield f"{report.steps} step" + "s" * (report.steps != 1)
    with torch.no_grad(), adasap(seed=0):
        prediction = model.likelihood(model(data.x_test))
        yield "", prediction.mean, prediction.variance


CODES = {"ours": _ours, "tutorial": peers.tutorial, "SVGP": peers.svgp, "GPBoost": peers.gpboost}


def job(data, code, cap):
    """Of a code's ways to predict, only that with the best test NLL counts."""
    torch.manual_seed(0)
    results = []
    stages = CODES[code](data, cap)
    with warnings.catch_warnings(record=True, action="default", category=ConvergenceWarning) as caught:
        try:
            with clock() as fitting:
                remark = next(stages)
        except MemoryError as error:
            return {"outcome": str(error), "memory, GB": None}
        began = time.perf_counter()
        for way, mean, variance in stages:
            if mean.isfinite().all() and (variance > 0).all():
                results.append((data.nll(mean, variance), data.rmse(mean), time.perf_counter() - began, way))
            began = time.perf_counter()
    if not results:
        return {"fit, s": fitting.seconds, "outcome": f"{remark}, and predicts NaN"}
    nll, rmse, predicting, way = min(results)
    ours = [str(warning.message) for warning in caught if warning.category is ConvergenceWarning]
    print(*ours, sep="\n", end="\n" * bool(ours))
    return {
        "fit, s": fitting.seconds,
        "whole job, s": fitting.seconds + predicting,
        "test RMSE": f"{rmse:.4f}",
        "test NLL": f"{nll:.3f}",
        "outcome": ", ".join(filter(None, (remark, way, "warned" * bool(ours)))),
    }


def _job(folder, name, rows, code, cap):
    return job(load(folder, name, rows), code, cap)


def whole_job(arguments):
    """All rows but 2,000 test rows. A peer that overruns its cap sixfold is stopped."""
    table = Table()
    for name in chosen(arguments, *SETS):
        cap, rows = None, len(load(arguments.data, name, arguments.rows).y)
        for code in CODES:
            figures = isolated(
                _job, arguments.data, name, arguments.rows, code, cap, timeout=cap and 6 * cap + 60
            )
            wanted = CAP * figures.get("whole job, s", CAP_RANGE[1])
            cap = cap or (shrunk(wanted, 0.1) if arguments.rows else float(np.clip(wanted, *CAP_RANGE)))
            table.add({"data": name, "rows": rows, "code": code} | figures)


if __name__ == "__main__":
    run(__doc__, whole_job)
