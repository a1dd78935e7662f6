"""`Adasap.paper()` beside a plain rendering of the paper's algorithm, over several splits and seeds."""

import torch
from harness import Table, run, short_solves
from paper_algorithm import dense_adasap, random_steps
from problems import load
from trial import shrunk

from gpytorch_adasap import AdasapLinearOperator
from gpytorch_adasap.solvers import Adasap

PASSES, SPLITS, SEEDS = 10, 3, 3
ROUGH_VALUES = {
    "lengthscale": [3.318, 2.873, 1.768, 1.948, 1.837, 1.536, 1.534, 2.134],
    "outputscale": 2.282,
    "noise": 0.0134,
}


def _rmse(data, weights):
    kernel = data.model().covar_module
    return data.rmse(
        torch.cat([kernel(x, data.x).to_dense() @ weights.float() for x in data.x_test.split(200)])
    )


def _ours(data, **options):
    operator = AdasapLinearOperator.from_kernel(
        data.model().covar_module, data.x, data.hyper["noise"], **options
    )
    with short_solves():
        return _rmse(data, operator.solve(data.y))


def _plain(data, seed):
    x = data.x / torch.tensor(data.hyper["lengthscale"]) / 2**0.5
    norms, size = x.square().sum(1), len(x)

    def kernel_rows(rows):
        return (
            torch.addmm(-norms[rows, None] - norms, x[rows], x.T, alpha=2)
            .exp_()
            .mul_(data.hyper["outputscale"])
        )

    steps = random_steps(size, size // 100, shrunk(100 * PASSES, 10), seed)
    return _rmse(data, dense_adasap(kernel_rows, data.y.double(), data.hyper["noise"], steps))


@torch.no_grad()
def rmse(arguments):
    """Test RMSE on kin40k after 10 passes."""
    table = Table()
    for split in range(shrunk(SPLITS, 1)):
        data = load(arguments.data, "kin40k", arguments.rows or 36_000, 4000, split=split)
        data.hyper = data.hyper | ROUGH_VALUES
        options = {"solver": Adasap.paper(), "max_passes": shrunk(PASSES, 1)}
        ours = [_ours(data, seed=seed, **options) for seed in range(shrunk(SEEDS, 1))]
        table.add(
            {
                "split": split,
                "`Adasap.paper()`": ours,
                "plain rendering": _plain(data, split),
                "converged": _ours(data),
            }
        )


if __name__ == "__main__":
    run(__doc__, rmse)
