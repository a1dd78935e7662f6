"""Every patch, by the feature that it serves, with what that feature needs from the other library.

A name is written "module:attribute", and is looked up only when its feature is installed. So a version of a
library that lacks one loses that feature alone. Two further forms exist:

- "registry[kind]" is the function that a dispatcher holds for a type.
- "function calls name", as a need, says that a patched function is still looked up where we patch it.
"""

from typing import NamedTuple


class Feature(NamedTuple):
    name: str  # For the warning that it is off.
    hooks: dict[str, str]  # From a name in the other library to our hook, which gets the original first.
    needs: tuple[str, ...] = ()  # Further private or recent names that the hooks use.
    rests_on: tuple["Feature", ...] = ()


_OPERATORS = "linear_operator.operators:"
_OPERATOR = f"{_OPERATORS}LinearOperator"
_LAZY_KERNEL = "gpytorch.lazy:LazyEvaluatedKernelTensor"
_NORMAL = "gpytorch.distributions:MultivariateNormal"
_EXACT_GP = "gpytorch.models:ExactGP"
_MULTITASK = "gpytorch.likelihoods.multitask_gaussian_likelihood:_MultitaskGaussianLikelihoodBase"
_SUMMANDS = _LAZY_KERNEL, f"{_OPERATORS}SumLinearOperator", f"{_OPERATORS}ConstantMulLinearOperator"
_NOISY = "botorch.acquisition.cached_cholesky:CachedCholeskyMCSamplerMixin"
_HYPERVOLUME = "botorch.utils.multi_objective.hypervolume:NoisyExpectedHypervolumeMixin"
_PATHS = "botorch.sampling.pathwise.posterior_samplers:DrawMatheronPaths"
_SAMPLER = "botorch.sampling.normal:NormalMCSampler"


def _method(name: str, hook: str, *needs: str) -> Feature:
    hooks = {f"{_OPERATOR}.{name}": f"overrides._operators:{hook}"}
    return Feature(f"an exact `{name}` for operators that hold one of ours", hooks, needs)


# These act on operators and distributions that hold one of ours, in a context or not.
OVERRIDES = (
    *(_method(name, "_by_cholesky") for name in ("solve", "inv_quad", "inv_quad_logdet")),
    _method("_prod_batch", "_on_dense"),
    _method("_choose_root_method", "_root_method"),
    _method("diagonalization", "_diagonalization"),
    _method("matmul", "_matmul", "linear_operator.utils.broadcasting:_matmul_broadcast_shape"),
    _method("add_low_rank", "_add_low_rank"),
    _method("sqrt_inv_matmul", "_sqrt_inv_matmul"),
    _method("_mul_matrix", "_elementwise"),
    _method("zero_mean_mvn_samples", "_samples"),
    Feature("matrix-free densities", {f"{_NORMAL}.log_prob": "overrides._distributions:_log_prob"}),
    Feature("samples from paths", {f"{_NORMAL}.rsample": "overrides._distributions:_rsample"}),
    Feature(
        "warnings of the floor on variances", {f"{_NORMAL}.variance": "overrides._distributions:_variance"}
    ),
    Feature(
        "exact KL divergences",
        {f"torch.distributions:register_kl[{_NORMAL}]": "overrides._distributions:_exact_divergence"},
        ("torch.distributions.kl:_dispatch_kl",),
    ),
)

_SOLVES = Feature(
    "solves with kernel plus noise, and so training",
    {
        **{
            f"{owner}.{name}": "hooks._kernel_matrices:_add"
            for owner in _SUMMANDS
            for name in ("__add__", "add_diagonal")
        },
        f"{_OPERATORS}DiagLinearOperator.__add__": "hooks._kernel_matrices:_add",
        "gpytorch.models:ApproximateGP.__call__": "hooks._models:_stay_stock",
    },
)
_PREDICTIONS = Feature(
    "predictions",
    {
        f"{_EXACT_GP}.__call__": "hooks._models:_predict",
        f"{_EXACT_GP}.get_fantasy_model": "hooks._models:_fantasise",
    },
    # These show which models have a posterior formula of their own.
    (f"{_EXACT_GP}._get_test_prior_mean_and_covariances", f"{_EXACT_GP}._get_train_prior_distribution"),
    (_SOLVES,),
)
# These act inside a context.
HOOKS = (
    _SOLVES,
    _PREDICTIONS,
    Feature("lazy products of kernel matrices", {f"{_LAZY_KERNEL}.mul": "hooks._kernel_matrices:_multiply"}),
    Feature(
        "multi-task likelihoods",
        {
            f"{_MULTITASK}.marginal": "hooks._kernel_matrices:_multitask_marginal",
            "gpytorch.distributions:MultitaskMultivariateNormal.log_prob": "hooks._noise:_multitask_log_prob",
        },
        (f"{_MULTITASK}._shaped_noise_covar",),
    ),
    Feature(
        "noise that another model predicts",
        {"gpytorch.likelihoods:HeteroskedasticNoise.forward": "hooks._noise:_predicted_noise"},
    ),
    Feature(
        "samples from priors", {f"{_OPERATOR}.zero_mean_mvn_samples": "hooks._kernel_matrices:_prior_samples"}
    ),
    Feature(
        "warnings of dense kernel matrices",
        {f"{_LAZY_KERNEL}.evaluate_kernel": "hooks._kernel_matrices:_evaluate_kernel"},
        (
            "linear_operator.utils.memoize:_is_in_cache_ignore_all_args",
            "gpytorch.kernels.keops.keops_kernel:KeOpsKernel",
        ),
    ),
    Feature(
        "warnings of training on stock code",
        {"gpytorch.mlls:ExactMarginalLogLikelihood.forward": "hooks._models:_marginal_likelihood"},
    ),
    Feature(
        "matrix-free leave-one-out scores",
        {"gpytorch.mlls:LeaveOneOutPseudoLikelihood.forward": "hooks._leave_one_out:_score"},
        ("gpytorch.mlls:ExactMarginalLogLikelihood._add_other_terms",),
        (_SOLVES,),
    ),
)

# These act inside a context, once the user has imported BoTorch.
BOTORCH = (
    Feature(
        "its optimiser in `fit_gpytorch_mll`",
        {"botorch.fit:_fit_fallback": "botorch._fitting:_fit"},
        ("botorch.fit:fit_gpytorch_mll calls _fit_fallback", "botorch.fit:fit_gpytorch_mll_scipy"),
        (_SOLVES,),
    ),
    # One feature, since samples at a baseline and at new points must come from the same source.
    Feature(
        "Monte Carlo samplers on fixed paths",
        {
            f"{_SAMPLER}.forward": "botorch._stock_samplers:_forward",
            f"{_SAMPLER}._update_base_samples": "botorch._stock_samplers:_update_base_samples",
            f"botorch.sampling.get_sampler:GetSampler[{_NORMAL}]": "botorch._stock_samplers:_default_sampler",
            "botorch.acquisition.utils:get_sampler": "botorch._stock_samplers:_pruning_sampler",
            f"{_NOISY}._compute_root_decomposition": "botorch._baselines:_baseline_root",
            f"{_NOISY}._get_f_X_samples": "botorch._baselines:_new_samples",
            f"{_HYPERVOLUME}._set_cell_bounds": "botorch._baselines:_set_cell_bounds",
        },
        (f"{_NOISY}._set_sampler", "botorch.posteriors:PosteriorList._reshape_and_cat"),
        (_PREDICTIONS,),
    ),
    Feature(
        "matrix-free `draw_matheron_paths`",
        {f"{_PATHS}[{_EXACT_GP}]": "botorch._matheron:_draw_paths"},
        rests_on=(_PREDICTIONS,),
    ),
    Feature(
        "matrix-free `loo_cv`",
        {"botorch.cross_validation:_compute_loo_predictions": "botorch._models:_leave_one_out"},
        ("botorch.cross_validation:_subtract_observation_noise",),
        (_PREDICTIONS,),
    ),
    Feature(
        "matrix-free posteriors of `KroneckerMultiTaskGP`",
        {"botorch.models.multitask:KroneckerMultiTaskGP.posterior": "botorch._models:_kronecker_posterior"},
        rests_on=(_PREDICTIONS,),
    ),
    Feature(
        "lazy weighted sums of outputs",
        {"botorch.posteriors.gpytorch:scalarize_posterior_gpytorch": "botorch._models:_scalarise"},
        ("botorch.posteriors.gpytorch:_validate_scalarize_inputs",),
    ),
    Feature(
        "a steady lower bound on objectives",
        {"botorch.acquisition.utils:_estimate_objective_lower_bound": "botorch._models:_objective_floor"},
    ),
)
