"""Calculated, not measured: real runs on pretend GPUs, priced from cards' published rates."""

from contextlib import contextmanager
from unittest import mock

import gpytorch
import torch
from harness import Table, run
from placement import machine_with
from pricing import CARDS, Ledger, on_one_gpu, price
from problems import chosen, load
from trial import shrunk

from gpytorch_adasap import adasap, fit
from gpytorch_adasap.matrix._footprint import bytes_needed
from gpytorch_adasap.matrix._shards import Shards
from gpytorch_adasap.policy._memory import FIXED_NEED, SHARES, need_of_solves, need_of_training

ROWS, TEST_ROWS = 34_816, 4000  # From about here, blocks have the size that they keep.
HOUSEELEC, TAXI = 1_844_352, 331_000_000  # The paper's training rows. Both have nine inputs.


@contextmanager
def _counting(card, gpus, scale):
    """The run will be priced at `scale` times its rows, so it keeps only the factors that would fit there."""
    ledger, share = Ledger(), SHARES["leaf factors"]
    with (
        machine_with(gpus, int(card.memory), observer=ledger, capability=card.capability),
        ledger.marking_growth(),
        mock.patch.dict(SHARES, {"leaf factors": share._replace(of_spare=share.of_spare / scale)}),
        adasap(seed=0, progress=False, devices="all", backend="triton", min_size=0),
    ):
        yield ledger


def _traces(data, model, card, gpus, rows):
    """For each part of a job. With several GPUs, the model stays on the CPU."""
    device, traces = "cuda" if gpus == 1 else "cpu", {}
    with _counting(card, gpus, rows / len(data.x)) as ledger:
        with torch.no_grad():
            prediction = model.to(device)(data.x_test.to(device))
            traces["mean"] = ledger.take()
            _ = prediction.variance
            traces["variances"] = ledger.take()
        fresh = data.unfitted()
        if type(model.likelihood) is gpytorch.likelihoods.FixedNoiseGaussianLikelihood:
            fresh.likelihood = model.likelihood
        fit(fresh.to(device))
        traces["fit"] = ledger.take()
    return traces


def _case(arguments, name, case):
    dtype = torch.float64 if case == "float64" else torch.float32
    data = load(arguments.data, name, arguments.rows or ROWS, TEST_ROWS, dtype)
    model, noise = data.model(), data.hyper["noise"]
    if case == "uneven noise":
        shares = torch.rand(2, len(data.x), generator=torch.Generator().manual_seed(0))
        noises = noise * 10 ** torch.where(shares[0] < 0.02, -2.0, 2 * shares[1] - 1)
        model.likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noises).eval()
    return data, model


def float64(arguments):
    """The share of an A6000's time that is in float64: at the rows that were run, and at 1.8 million."""
    table, card = Table(), CARDS["A6000"]
    cases = {"protein": ("float64", "uneven noise"), "kin40k": ("float32",), "sgemm": ("float32",)}
    for name in chosen(arguments, *cases):
        for case in cases.get(name, ("float64",))[shrunk(0, -1) :]:
            data, model = _case(arguments, name, case)
            row = {
                "data": name,
                "model": case,
                "least noise over scale": f"{model.likelihood.noise.min() / data.hyper['outputscale']:.0e}",
            }
            for part, trace in _traces(data, model, card, 1, len(data.x)).items():
                shares = (
                    price(trace, card, rows / len(data.x)).float64_share for rows in (len(data.x), HOUSEELEC)
                )
                row[part] = "{:.0%}, {:.0%}".format(*shares)
            table.add(row)


def _duration(seconds):
    unit, size = next(
        own for own in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0)) if seconds >= 2 * own[1]
    )
    return f"{seconds / (size or 1):,.{int(seconds < 10 * (size or 1))}f} {unit}"


def _least_gb(part, data, gpus, rows):
    """On each GPU, by the count with which the package refuses a problem."""
    width, devices = data.x.shape[1], [torch.device("cuda", index) for index in range(gpus)]
    columns = {"mean": 1, "variances": 8, "fit": width + 3}[part]
    need = (need_of_training if part == "fit" else need_of_solves)(width, columns, False)
    home = devices[0] if gpus == 1 else torch.device("cpu")
    sizes = bytes_needed(Shards(devices), home, rows, need)
    return {"GB a GPU": (sizes["cuda"] + FIXED_NEED["cuda"]) / 1e9, "host GB": sizes["cpu"] / 1e9}


def paper_sizes(arguments):
    """At the paper's sizes, with the passes and steps of the run. Memory is the least that the work needs."""
    table, (name,), runs = Table(), chosen(arguments, "protein"), {}
    for rows, gpus in shrunk(((HOUSEELEC, 1), (HOUSEELEC, 4), (TAXI, 4)), [(TAXI, 2)]):
        for card_name in ("A6000", "A100", "RTX 4090")[: shrunk(None, 1)]:
            card = CARDS[card_name]
            # Cards with slow float64 do the same work, and so share their runs.
            like = CARDS["A6000"] if card.float32 > 16 * card.float64 else card
            if (like, gpus) not in runs:
                data, model = _case(arguments, name, "float32")
                runs[like, gpus] = _traces(data, model, like, gpus, HOUSEELEC)
            for part, trace in runs[like, gpus].items():
                own, alone = (price(t, card, rows / len(data.x)) for t in (trace, on_one_gpu(trace)))
                row = {
                    "rows": rows,
                    "GPUs": f"{gpus} × {card_name}",
                    "part": part,
                    "time": _duration(own.seconds),
                }
                row |= {
                    "float64": f"{own.float64_share:.0%}",
                    "speed-up": f"{alone.seconds / own.seconds:.1f}" * (gpus > 1),
                }
                memory = _least_gb(part, data, gpus, rows)
                table.add(row | memory | {"fits": "yes" if memory["GB a GPU"] * 1e9 < card.memory else "no"})


def against_h200(arguments):
    """The counts and price of a mean, for cases that were measured on an H200."""
    table, card = Table(), CARDS["H200"]
    for name, rows in zip(
        chosen(arguments, "protein", "flights", "cube"), (41_730, 315_809, 1_000_000), strict=False
    ):
        data, model = _case(arguments, name, "float32")
        with _counting(card, 1, rows / len(data.x)) as ledger, torch.no_grad():
            model.to("cuda")(data.x_test.to("cuda"))
        own = price(ledger.take(), card, rows / len(data.x))
        counts = {
            "10¹² operations": own.operations / 1e12,
            "GB moved": own.traffic / 1e9,
            "launches": round(own.launches),
        }
        table.add({"data": name, "rows": rows} | counts | {"mean, s": own.seconds})


if __name__ == "__main__":
    run(__doc__, float64, paper_sizes, against_h200)
