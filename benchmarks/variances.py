"""The error and the cost of estimated variances, at the default settings."""

import warnings

import gpytorch
import torch
from exact import exact_posterior, nearest_variances
from harness import Table, clock, isolated, run, variance_report
from problems import chosen, load
from trial import shrunk

from gpytorch_adasap import adasap

TEST_ROWS = 4000
SETS = ["kin40k", "protein", "pol", "elevators", "benzene", "malonaldehyde", "satellite", "airs"]
LARGE_SETS = {"sst": None, "flights": 100_000, "sgemm": 100_000}  # With their rows on a CPU.
CHECKED, LARGEST_CHOLESKY = 128, 16_000  # With more rows, so many test points get exact columns.
MOST_NEAREST, SETTLED = 6144, 0.002  # Rows of a reference, unless an eighth of them change it less than this.
NEAREST_WORK = 48 * MOST_NEAREST**3


def _errors(found, exact):
    return (found[: len(exact)].double() / exact - 1).abs()


def exact_columns(model, points):
    """At this tolerance a variance is at most 1% off, and as a rule under 0.1%."""
    with adasap(exact_variances=True, tolerance=1e-2, min_size=0), gpytorch.settings.min_variance(0, 0, 0):
        model.train_targets = 0 * model.train_targets  # The mean then needs no solve.
        return model.double()(points.double()).variance


def _figures(name, data, report, errors, alone, both):
    return {
        "data": name,
        "rows": len(data.x),
        "sites": report.sites,
        "reported error": f"{report.median_error:.1%}",
        "points": len(errors),
        "median error": f"{errors.median():.1%}",
        "95th percentile": f"{errors.quantile(0.95):.1%}",
        "over 25%": int((errors > 0.25).sum()),
        "largest": f"{errors.max():.0%}",
        "mean, s": alone,
        "with variances, s": both,
        "ratio": f"{both / alone:.1f}",
    }


@torch.no_grad()
def errors_and_times(name, data, reference):
    """The mean alone, and then a new model with `fast_pred_var`. `reference` gives some exact variances."""
    with adasap(seed=0, min_size=0), clock() as alone:
        data.model()(data.x_test)
    with adasap(seed=0, min_size=0) as solves, gpytorch.settings.fast_pred_var(), clock() as both:
        found = data.model()(data.x_test).variance
    errors, report = _errors(found, reference(data)), variance_report(solves)
    return _figures(name, data, report, errors, alone.seconds, both.seconds)


def _reference(data):
    if len(data.x) <= LARGEST_CHOLESKY:
        return exact_posterior(data)[1]
    return exact_columns(data.model(), data.x_test[:CHECKED])


def real_data(arguments):
    """All rows but 4,000 test points."""
    table = Table()
    for name in chosen(arguments, *SETS):
        table.add(errors_and_times(name, load(arguments.data, name, arguments.rows, TEST_ROWS), _reference))


def _nearest_references(data):
    """For as many points as the work allows: each one's variance, and the fall of its last doubling."""
    found, work, most = [], 0, min(MOST_NEAREST, len(data.x))
    while work < NEAREST_WORK and len(found) < min(500, len(data.x_test)):
        for count in (most // 8, most):
            bounds = nearest_variances(data, data.x_test[len(found)], count)
            work += count**3
            if (fall := bounds[count // 2] / bounds[-1] - 1) < SETTLED:
                break
        found.append((bounds[-1], fall))
    return torch.tensor(found).T


@torch.no_grad()
def large_data(arguments):
    """The mean, and then the variances, on sets too large for many exact columns."""
    table = Table()
    for name in chosen(arguments, *LARGE_SETS):
        data = load(arguments.data, name, arguments.rows or LARGE_SETS.get(name), TEST_ROWS)
        with adasap(seed=0, min_size=0) as solves, clock() as both:
            with clock() as alone:
                prediction = data.model()(data.x_test)
            found = prediction.variance
        report, (bounds, falls) = variance_report(solves), _nearest_references(data)
        figures = _figures(name, data, report, _errors(found, bounds), alone.seconds, both.seconds)
        table.add(figures | {"reference's last fall": f"{falls.median():.1%}"})


class _Regions(gpytorch.models.ExactGP):
    def __init__(self, x, noise, kernel):
        noise = torch.as_tensor(noise).to(x).expand(len(x)).clone()
        super().__init__(x, torch.sin(9 * x).sum(1), gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        self.kernel = kernel.to(x)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def _rare_regions(rows, count=32):
    """Each has its inputs, noise, kernel and test points."""

    def uniform(*shape):
        return torch.rand(*shape, dtype=torch.float64)

    def around(width, *shape):
        return 0.5 + width * torch.randn(*shape, dtype=torch.float64)

    def with_cluster(dims, width):
        return torch.cat([around(width, rows // 100, dims), uniform(rows - rows // 100, dims)])

    def with_hole(dims, radius):
        return (x := uniform(rows, dims))[(x - 0.5).norm(dim=1) > radius]

    def matern(length):
        return gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=length)

    line, rbf = uniform(rows, 1), gpytorch.kernels.RBFKernel().initialize(lengthscale=0.05)
    broken = line + 0.05 * (line > 0.5)
    loud = torch.where((line[:, 0] - 0.5).abs() < 0.005, 30.0, 0.01)
    return {
        "a town with 1% of the rows": (with_cluster(2, 5e-4), 0.1, matern(0.03), around(0.004, count, 2)),
        "a burst of readings at one place": (with_cluster(2, 0), 0.1, matern(0.03), around(0.004, count, 2)),
        "a noisy stretch, 1% of a series": (line, loud, matern(0.01), 0.495 + 0.01 * uniform(count, 1)),
        "a gap of one lengthscale": (broken, 1e-4, matern(0.05), 0.5 + 0.05 * uniform(count, 1)),
        "a hole in a map, RBF kernel": (with_hole(2, 0.1), 0.01, rbf, around(0.04, count, 2)),
        "beyond a map's edge": (uniform(rows, 2), 0.01, matern(0.2), 1 + 0.1 * uniform(count, 2)),
        "a cluster in five inputs": (with_cluster(5, 0.01), 0.05, matern(0.7), around(0.03, count, 5)),
        "a hole in four inputs": (with_hole(4, 0.3), 1e-3, matern(0.6), around(0.08, count, 4)),
    }  # fmt: skip


@torch.no_grad()
def rare_regions(arguments):
    """Ratios to the exact variance at 32 points in a region unlike the rest of 20,000 rows, for 4 seeds."""
    torch.manual_seed(0)
    table = Table()
    for name, (*problem, points) in _rare_regions(arguments.rows or 20_000).items():
        exact, ratios = exact_columns(_Regions(*problem).eval(), points), []
        with warnings.catch_warnings(record=True, action="always") as caught:
            for seed in range(shrunk(4, 1)):
                with adasap(seed=seed, min_size=0) as solves:
                    ratios.append(_Regions(*problem).eval()(points).variance / exact)
        low, high = torch.cat(ratios).aminmax()
        solver = solves.reports[0].solver
        table.add(
            {"region": name, "solver": solver, "ratio": f"{low:.2f} to {high:.2f}", "warnings": len(caught)}
        )


@torch.no_grad()
def other_kernels(arguments):
    """Kernels other than Matérn's on the near-linear route: 4,000 points, of which 8 have exact columns."""
    kernels, table = gpytorch.kernels, Table()

    def rbf(length):
        return kernels.RBFKernel().initialize(lengthscale=length)

    seasons = kernels.PeriodicKernel().initialize(period_length=0.02, lengthscale=0.5)
    weather = kernels.MaternKernel(1.5).initialize(lengthscale=1e-3)
    cases = {"RBF, two inputs": (2, rbf(0.02)), "trend + seasons + Matérn": (1, rbf(0.3) + seasons + weather)}
    for name, (dims, kernel) in cases.items():
        for rows in (arguments.rows,) if arguments.rows else (50_000, 500_000):
            torch.manual_seed(0)
            x, points = torch.rand(rows + shrunk(TEST_ROWS, 50), dims, dtype=torch.float64).tensor_split(
                [rows]
            )
            with adasap(seed=0, min_size=0) as solves, clock() as both:
                with clock() as alone:
                    prediction = _Regions(x, 0.1, kernel).eval()(points)
                found = prediction.variance
            errors = _errors(found, exact_columns(_Regions(x, 0.1, kernel).eval(), points[:8]))
            solvers = ", ".join(dict.fromkeys(report.solver for report in solves.reports))
            figures = {
                "kernel": name,
                "rows": rows,
                "solver": solvers,
                "largest error": f"{errors.max():.1%}",
            }
            table.add(figures | {"mean, s": alone.seconds, "with variances, s": both.seconds})


@torch.no_grad()
def rate_of_points(name, data, count):
    count = shrunk(count, 100)
    picks = torch.randint(len(data.x_test), (count,))
    points, model = data.x_test[picks] + 1e-3 * torch.randn(count, data.x.shape[1]).to(data.x), data.model()
    with adasap(seed=0, min_size=0) as solves:
        prediction = model(points)
        with clock() as timer:
            _ = prediction.variance
    figures = {"data": name, "rows": len(data.x), "points": count, "sites": variance_report(solves).sites}
    return figures | {"variances, s": timer.seconds, "points a second": round(count / timer.seconds)}


def _many_points(folder, name, count):
    data = load(folder, name, 250_000 if name == "towns" else None, 20_000 if name == "towns" else TEST_ROWS)
    return rate_of_points(name, data, count)


def many_points(arguments):
    """Variances at a million points beside the held-out rows, or at as many as `--rows` says."""
    table = Table()
    for name in chosen(arguments, "satellite", stand_in="towns"):
        table.add(isolated(_many_points, arguments.data, name, arguments.rows or 1_000_000))


if __name__ == "__main__":
    run(__doc__, real_data, large_data, rare_regions, other_kernels, many_points)
