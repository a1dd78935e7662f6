"""What solves did: a report for each, the run that lists them, and the warning for one that falls short."""

from collections import defaultdict
from dataclasses import dataclass, field

from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .support._purpose import Purpose

__all__ = ["ConvergenceWarning", "FitReport", "LikelihoodReport", "Run", "SolveReport", "VarianceReport"]


class ConvergenceWarning(NumericalWarning):
    """A solve or an estimate missed its tolerance. The message names the cause and a remedy."""


@dataclass(frozen=True)
class SolveReport:
    """The outcome of one solve of (K + D) W = Y.

    Attributes:
        passes: Work done, in products with the whole matrix. The closing check is not counted.
        residual: ‖(K + D) w − y‖ / ‖y‖ in the worst column, checked in float64.
        converged: Whether every column met its tolerance.
        seconds: Wall-clock time, set-up included.
        history: (passes, residual of the worst column) after each pass.
        rows: The rows of Y, which are the training rows.
        columns: The columns of Y, which were solved together.
        solver: "Adasap", "Vecchia", "BlockVecchia", "SDD" or "PCG", or else "Cholesky", which makes no
            passes. "Vecchia+Adasap" means that the first was slow, and the second took over.
        backend: What made the kernel products: "numba", "split", "triton", "keops" or "torch". Several are
            joined by "+".
        purpose: What the solve was for: "mean", "variances", "covariance", "samples", "likelihood",
            "gradient" in a backward pass, or "solve" for an operator's own method.
    """

    passes: float
    residual: float
    converged: bool
    seconds: float
    history: tuple[tuple[float, float], ...] = field(repr=False)
    rows: int = 0
    columns: int = 0
    solver: str = ""
    backend: str = ""
    purpose: Purpose = "solve"

    def __str__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        text = f"{outcome}: residual {self.residual:.1e} after {self.passes:.3g} passes, {self.seconds:.2f} s"
        if not self.rows:
            return text
        return f"{text} ({self.purpose}, {self.rows:,} x {self.columns:,}, {self.solver} on {self.backend})"


@dataclass(frozen=True)
class VarianceReport:
    """How accurate one model's estimated variances are, as measured against exact ones.

    Attributes:
        median_error: The median relative error, at points that are like the training rows.
        tail_error: Its 95th percentile.
        converged: Whether the median meets `variance_tolerance`, and that percentile 10 / 3 of it.
        sites: The size of each point's local model, from which a point in doubt goes higher. It is 0 if no
            size was enough, and exact variances took over.
        draws: The posterior draws that correct each point.
        checked: The points whose exact variances were solved for.
        seconds: Wall-clock time of the set-up, with its solves.
    """

    median_error: float
    tail_error: float
    converged: bool
    sites: int
    draws: int
    checked: int
    seconds: float

    def __str__(self) -> str:
        if not self.sites:
            return "Variances are exact, since no estimate met variance_tolerance."
        draws = f" and {self.draws} draws" if self.draws else ""
        return (
            f"Variances are {self.median_error:.1%} off in the median and {self.tail_error:.1%} at the 95th "
            f"percentile, from {self.sites} sites a point{draws}."
        )


@dataclass(frozen=True)
class LikelihoodReport:
    """How accurate one estimate of a marginal likelihood is. Each matrix of a batch has its own.

    Attributes:
        standard_error: In nats a row, as `ExactMarginalLogLikelihood` counts. It comes from the probes.
        rows: The training rows.
        probes: The probe vectors behind the log-determinant.
        passes: Their products with the whole matrix.
        seconds: Wall-clock time, set-up included.
    """

    standard_error: float
    rows: int
    probes: int
    passes: int
    seconds: float


@dataclass(frozen=True, eq=False)
class FitReport:
    """The outcome of a fit. Print it for a table of the hyperparameters.

    Attributes:
        converged: Whether no step promises a gain that matters. If not, there was a `ConvergenceWarning`.
        steps: Evaluations of the likelihood on all rows.
        subset_steps: The cheap ones on subsets, which came first.
        seconds: Wall-clock time, with the solve that the first prediction uses.
        log_likelihood: In nats a row, at the result and without priors. A batch gives its mean.
        log_likelihood_error: Its standard error, which is 0 where a Cholesky factor gave it.
        hyperparameters: The fitted values, after their constraints. They go by the names of
            `model.named_parameters()` without "raw_". A network's weights are left out.
        standard_errors: Theirs, by the same names, from the likelihood's curvature. One that the data leaves
            open is huge or infinite.
    """

    converged: bool
    steps: int
    subset_steps: int
    seconds: float
    log_likelihood: float
    log_likelihood_error: float
    hyperparameters: dict[str, Tensor] = field(repr=False)
    standard_errors: dict[str, Tensor] = field(repr=False)

    def _headline(self) -> str:
        return (
            f"The fit {'converged' if self.converged else 'did not converge'} in {self.seconds:.2f} s and "
            f"{self.steps} step{'s' * (self.steps != 1)} on all rows, to a log likelihood of "
            f"{self.log_likelihood:.4f} ± {self.log_likelihood_error:.4f} a row."
        )

    def __str__(self) -> str:
        lines = [self._headline()]
        for name, values in self.hyperparameters.items():
            pairs = zip(values.flatten().tolist(), self.standard_errors[name].flatten().tolist(), strict=True)
            lines.append(f"{name}: " + ", ".join(f"{value:.4g} ± {error:.2g}" for value, error in pairs))
        return "\n".join(lines)


@dataclass(eq=False, repr=False)
class Run:
    """What `with adasap() as run` gives: a record of the work done in that context. Print it for a summary.

    Attributes:
        reports: One for each solve, in order. Those of nested contexts are included, and so are lazy solves
            that finish after the context has ended.
        logdet_seconds: Time spent on log-determinants, which are not solves and have no reports.
        variance_reports: One for each model whose variances were set up to be estimated.
        likelihood_reports: One for each estimate of a marginal likelihood, with its standard error.
        fit_reports: One for each `fit`, and for each `fit_gpytorch_mll` that went to it.
    """

    reports: list[SolveReport] = field(default_factory=list)
    logdet_seconds: float = 0.0
    variance_reports: list[VarianceReport] = field(default_factory=list)
    likelihood_reports: list[LikelihoodReport] = field(default_factory=list)
    fit_reports: list[FitReport] = field(default_factory=list)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(vars(Run()) | state)  # Pickles of older versions lack the newer lists.

    def _add(self, report: SolveReport | VarianceReport | LikelihoodReport | FitReport) -> None:
        match report:
            case SolveReport():
                self.reports.append(report)
            case VarianceReport():
                self.variance_reports.append(report)
            case LikelihoodReport():
                self.likelihood_reports.append(report)
                self.logdet_seconds += report.seconds
            case FitReport():
                self.fit_reports.append(report)

    def summary(self) -> str:
        """A table of where the time went, with a line for each kind of solve."""
        kinds = defaultdict(list)
        for report in self.reports:
            kinds[report.purpose, report.solver, report.backend, report.rows].append(report)
        lines = [self._headline()]
        if kinds:
            lines += _aligned([_HEADINGS, *map(_summary_row, kinds.values())])
        if self.logdet_seconds:
            lines.append(f"Log-determinants took another {self.logdet_seconds:.2f} s.")
        if self.fit_reports:
            lines.append(self.fit_reports[-1]._headline())
        elif self.likelihood_reports:
            error = self.likelihood_reports[-1].standard_error
            lines.append(f"The last log likelihood has a standard error of {error:.2g} a row.")
        if self.variance_reports:
            lines.append(str(max(self.variance_reports, key=lambda report: report.median_error)))
        return "\n".join(lines)

    def _headline(self) -> str:
        if not self.reports:
            return "no solves"
        count, missed = len(self.reports), sum(not report.converged for report in self.reports)
        seconds = sum(report.seconds for report in self.reports)
        outcome = f"{missed:,} not converged" if missed else "all converged"
        return f"{count:,} solve{'s' * (count > 1)} in {seconds:.2f} s, {outcome}"

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Run: {self._headline()}>"


_HEADINGS = ["purpose", "solver", "back end", "rows", "solves", "columns", "passes", "seconds", "residual"]
_TEXT_COLUMNS = 3


def _summary_row(reports: list[SolveReport]) -> list[str]:
    """Totals over solves of one kind, and their worst residual."""
    first = reports[0]
    return [
        first.purpose,
        first.solver,
        first.backend,
        f"{first.rows:,}",
        f"{len(reports):,}",
        f"{sum(report.columns for report in reports):,}",
        f"{sum(report.passes for report in reports):,.1f}",
        f"{sum(report.seconds for report in reports):.2f}",
        f"{max(report.residual for report in reports):.1e}",
    ]


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = ["<" if column < _TEXT_COLUMNS else ">" for column in range(len(widths))]
    return ["  ".join(map("{:{}{}}".format, row, sides, widths)) for row in table]
