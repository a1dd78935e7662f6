"""The models that outgrow Cholesky soonest: derivatives, several tasks, space-time, and own kernels."""

from pathlib import Path

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, means
from harness import Table, clock, isolated, resident_gb, run
from problems import Data, Model, chosen, load
from torch.nn.functional import normalize
from trial import shrunk

from gpytorch_adasap import adasap, fit


class TasksModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, mean, rank=0):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(y.shape[1], rank=rank))
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


@torch.no_grad()
def _cholesky(model, x):
    """The latent means and variances, from a float64 factor of stock code's matrix."""
    prior, test = model.forward(*model.train_inputs), model.forward(x)
    factor = torch.linalg.cholesky(model.likelihood(prior).lazy_covariance_matrix.to_dense())
    offsets, cross = model.train_targets - prior.mean, model.covar_module(model.train_inputs[0], x).to_dense()
    whitened = torch.linalg.solve_triangular(
        factor, torch.cat([offsets.reshape(-1, 1), cross], 1), upper=False
    )
    variances = test.lazy_covariance_matrix.to_dense().diagonal() - whitened[:, 1:].square().sum(0)
    return test.loc + whitened[:, 0] @ whitened[:, 1:], variances


def _molecules(folder):
    """Coordinates, and energies beside their gradients. With no data, those of a few springs."""
    if folder is None:
        x = 1 + 0.1 * torch.randn(2000, 6, generator=torch.Generator().manual_seed(0)).double()
        return x, torch.cat([x.pow(4).sum(1, keepdim=True), 4 * x**3], 1)
    raw = np.load(Path(folder) / "ethanol.npz")
    return torch.tensor(raw["X"]).double(), torch.tensor(np.c_[raw["y"], -raw["forces"]]).double()


def _inverse_distances(coordinates):
    atoms = coordinates.view(-1, 3)
    first, second = torch.triu_indices(len(atoms), len(atoms), 1)
    return 1 / (atoms[first] - atoms[second]).norm(dim=1)


def _forces(folder, count, inputs):
    """With inverse distances as `inputs`, their gradients are the least that give the forces."""
    x, truth = _molecules(folder)
    y, slopes = truth, torch.eye(x.shape[1]).double().expand(len(x), -1, -1)
    if inputs == "inverse distances":
        x, slopes = torch.vmap(_inverse_distances)(x), torch.vmap(torch.func.jacrev(_inverse_distances))(x)
        y = torch.cat([y[:, :1], (y[:, None, 1:] @ torch.linalg.pinv(slopes, rtol=1e-8))[:, 0]], 1)
    kernel = kernels.ScaleKernel(kernels.Matern52KernelGrad())
    model = TasksModel(x[:count], y[:count], kernel, means.ConstantMeanGrad()).double()
    with clock() as fitting:
        fit(model, seed=0, min_size=0, max_cholesky_size=0)
    with torch.no_grad(), adasap(min_size=0, max_cholesky_size=0), clock() as predicting:
        mean = model.eval()(x[1000:]).mean
    errors = torch.cat([mean[:, :1], (mean[:, None, 1:] @ slopes[1000:])[:, 0]], 1) - truth[1000:]
    figures = {
        "inputs": inputs,
        "molecules": count,
        "rows": y[:count].numel(),
        "force MAE": errors[:, 1:].abs().mean().item(),
        "energy MAE": errors[:, 0].abs().mean().item(),
        "fit, s": fitting.seconds,
        "1,000 predictions, s": predicting.seconds,
        "memory, GB": resident_gb(),
    }
    if count <= 250:
        exact, variances = _cholesky(model, x[1000:1050])
        distances = (mean[:50].flatten() - exact).abs() / variances.sqrt()
        figures |= {"median distance": f"{distances.median():.4f}", "largest": f"{distances.max():.3f}"}
    return figures


def forces(arguments):
    """Ethanol's energies and forces. Distances are from Cholesky's mean, in posterior deviations."""
    table = Table()
    for count in [shrunk(arguments.rows, 20)] if arguments.rows else [250, 1000]:
        for inputs in ("coordinates", "inverse distances"):
            table.add(isolated(_forces, arguments.data, count, inputs))


def _tasks(folder, name, rows, count):
    """Each task has the single one's signal and noise. Both are correlated between tasks, in other ways."""
    data, generator = load(folder, name, rows), torch.Generator().manual_seed(0)
    model = single = data.model()
    if count > 1:
        # Other functions of like roughness: the targets' own mean, at inputs with their signs changed.
        signs = 2 * torch.randint(2, (count, data.x.shape[1]), generator=generator) - 1
        with torch.no_grad(), adasap(min_size=0):
            functions = torch.stack([single(data.x * own).mean for own in signs], 1)
        # Factors with rows of one length, so that half of each task's variance is shared.
        signal, noise = normalize(torch.randn(2, count, 3, generator=generator), dim=2) * 0.5**0.5
        kernel = kernels.MultitaskKernel(single.covar_module, count, rank=3)
        kernel.task_covar_module.initialize(covar_factor=signal, var=torch.full((count,), 0.5))
        roots = [torch.linalg.cholesky(own @ own.T + 0.5 * torch.eye(count)) for own in (signal, noise)]
        deviation = data.hyper["noise"] ** 0.5
        y = (
            functions @ roots[0].T
            + deviation * torch.randn(functions.shape, generator=generator) @ roots[1].T
        )
        model = TasksModel(data.x, y, kernel, means.MultitaskMean(means.ZeroMean(), count), rank=3).eval()
        model.likelihood.register_constraint("raw_noise", gpytorch.constraints.Positive())
        model.likelihood.initialize(
            noise=torch.tensor(deviation**2 / 2), task_noise_covar_factor=deviation * noise
        )
    with torch.no_grad(), adasap(seed=0, min_size=0) as solves:
        with clock() as mean:
            prediction = model(data.x_test)
        with clock() as variances:
            _ = prediction.variance
    figures = {"passes": solves.reports[0].passes, "mean, s": mean.seconds, "variances, s": variances.seconds}
    return {"data": name, "inputs": len(data.x), "tasks": count} | figures


def tasks(arguments):
    """Tasks with correlated noise, beside one task: the mean, and then variances at 2,000 points."""
    table = Table()
    for name in chosen(arguments, "protein", "cube"):
        one, five = (isolated(_tasks, arguments.data, name, arguments.rows or 40_000, n) for n in (1, 5))
        for row in (one, five):
            ratio = (row["mean, s"] + row["variances, s"]) / (one["mean, s"] + one["variances, s"])
            table.add(row | {"both, over one task's": f"{ratio:.1f}×"})


def _space_time_data(folder, name, rows):
    if folder is not None:
        return load(folder, name, rows)
    x = torch.rand((rows or 50_000) + 2000, 3, generator=torch.Generator().manual_seed(0))
    x[:, 2] = (10 * x[:, 2]).floor()
    y = (9 * x[:, 0] + x[:, 2]).sin() * (7 * x[:, 1]).cos() + 0.3 * torch.randn(len(x))
    hyper = {"kernel": "matern32", "lengthscale": [0.4, 0.5, 3.0], "outputscale": 0.5, "noise": 0.09}
    return Data(x[2000:], y[2000:], x[:2000], y[:2000], hyper)


def _product_model(data):
    space = kernels.MaternKernel(1.5, ard_num_dims=2, active_dims=[0, 1])
    kernel = kernels.ScaleKernel(space * kernels.MaternKernel(0.5, active_dims=[2]))
    return Model(data.x, data.y, kernel, means.ConstantMean())


def _fitted_product(folder, name, rows):
    model = _product_model(_space_time_data(folder, name, rows))
    report = fit(model, seed=0)
    return {"fit, s": report.seconds, "state": {key: own.numpy() for key, own in model.state_dict().items()}}


@torch.no_grad()
def _space_time(folder, name, rows, state):
    """With no `state` of a product, the kernel is the data set's own fitted Matérn."""
    data = _space_time_data(folder, name, rows)
    model = _product_model(data).eval() if state else data.model()
    if state:
        model.load_state_dict({key: torch.from_numpy(own) for key, own in state.items()})
    with adasap(seed=0, min_size=0) as solves:
        with clock() as mean:
            prediction = model.likelihood(model(data.x_test))
        with clock() as variances:
            nll = data.nll(prediction.mean, prediction.variance)
    return {
        "data": name,
        "rows": len(data.x),
        "kernel": "product" if state else "one Matérn",
        "test NLL": f"{nll:.3f}",
        "passes": solves.reports[0].passes,
        "mean, s": mean.seconds,
        "variances, s": variances.seconds,
    }


def space_time(arguments):
    """Matérn-3/2 in space times Matérn-1/2 in time. A tenth of the rows keeps the hyperparameters of all."""
    table = Table()
    for name in chosen(arguments, "airs", "sst", stand_in="days"):
        fitted = isolated(_fitted_product, arguments.data, name, arguments.rows)
        whole = isolated(_space_time, arguments.data, name, arguments.rows, fitted["state"])
        table.add(
            whole
            | {"fit, s": fitted["fit, s"], "memory, GB": max(own["memory, GB"] for own in (whole, fitted))}
        )
        table.add(isolated(_space_time, arguments.data, name, whole["rows"] // 10, fitted["state"]))
        table.add(isolated(_space_time, arguments.data, name, arguments.rows, None))


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def forward(self, a, b, **params):
        return 1 / (1 + self.covar_dist(a / self.lengthscale, b / self.lengthscale, square_dist=True))


class Tanimoto(kernels.Kernel):
    def forward(self, a, b, **params):
        shared = a @ b.mT
        return shared / (a.square().sum(-1)[..., None] + b.square().sum(-1)[..., None, :] - shared)


def _own_kernel(folder, name, rows, points, is_exact):
    data = load(folder, name, rows, 4000)
    model, hyper = data.model(), data.hyper
    own = Cauchy(ard_num_dims=data.x.shape[1]).initialize(lengthscale=torch.tensor(hyper["lengthscale"]))
    model.covar_module.base_kernel = own.eval()
    with torch.no_grad(), adasap(seed=0, min_size=0, exact_variances=is_exact):
        with clock() as mean:
            prediction = model(data.x_test[:points])
        with clock() as variances:
            found = prediction.variance.numpy()
    return {"mean, s": mean.seconds, "variances, s": variances.seconds, "variances": found}


def own_kernel(arguments):
    """Variances at 4,000 points. Exact ones are timed at 128, as one group of columns, and scaled up."""
    table, rows = Table(), arguments.rows or 20_000
    for name in chosen(arguments, "airs", "protein"):
        ours, exact = (
            isolated(_own_kernel, arguments.data, name, rows, *own) for own in ((4000, False), (128, True))
        )
        errors, seconds = (
            abs(ours.pop("variances")[:128] / exact["variances"] - 1),
            exact["variances, s"] * 4000 / 128,
        )
        others = {
            "exact, s": seconds,
            "median error": f"{np.median(errors):.1%}",
            "largest": f"{errors.max():.0%}",
        }
        table.add({"data": name, "rows": rows} | ours | others)


@torch.no_grad()
def _fingerprints(rows, bits, dense):
    """`dense` is the dtype of a plain Cholesky factor, or None for our way."""
    generator = torch.Generator().manual_seed(0)
    x = (torch.rand(rows + 200, bits, generator=generator) < 25 / bits).float()
    y = x @ torch.randn(bits, generator=generator) / 5 + 0.2 * torch.randn(len(x), generator=generator)
    model = Model(x[:rows], y[:rows], kernels.ScaleKernel(Tanimoto()).initialize(outputscale=1.0)).eval()
    model.likelihood.noise = 0.05
    with adasap(min_size=0):
        Model(x[:600], y[:600], model.covar_module).eval()(x[rows:])  # It loads the loop that counts bits.
    with clock() as timer:
        if dense is None:
            with adasap(seed=0, min_size=0):
                _ = model(x[rows:]).variance
        else:
            x, y = x.to(dense), y.to(dense)
            (matrix := model.covar_module(x[:rows]).to_dense()).diagonal().add_(0.05)
            columns = torch.cat([model.covar_module(x[:rows], x[rows:]).to_dense(), y[:rows, None]], 1)
            torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), columns, upper=False)
    return {"code": f"dense, float{8 * dense.itemsize}" if dense else "ours", "time, s": timer.seconds}


def fingerprints(arguments):
    """A user's Tanimoto kernel on random fingerprints: means and variances at 200 points."""
    table = Table()
    for rows, bits in (
        [(arguments.rows, 256)] if arguments.rows else [(8000, 256), (8000, 2048), (20_000, 256)]
    ):
        for dense in (None, torch.float32, torch.float64):
            table.add({"rows": rows, "bits": bits} | isolated(_fingerprints, rows, bits, dense))


if __name__ == "__main__":
    run(__doc__, forces, tasks, space_time, own_kernel, fingerprints)
