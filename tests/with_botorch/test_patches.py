"""The table of patches, with libraries that have every name, and with some that lack one."""

import json

import botorch  # noqa: F401
import pytest
from processes import python

from gpytorch_adasap import adasap
from gpytorch_adasap.patches import _install, _table

FEATURES = (*_table.OVERRIDES, *_table.HOOKS, *_table.BOTORCH)
PROGRAM = """
import json, sys, warnings
import gpytorch, torch
from gpytorch_adasap import adasap
from gpytorch_adasap.patches._install import _is_on

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    exec(sys.argv[1])
    for _ in range(2):
        with adasap(min_size=0) as run:
            exec(sys.argv[2])
            gpytorch.kernels.RBFKernel()(torch.rand(50, 2)).add_jitter(0.1).solve(torch.ones(50))
ours = [str(entry.message) for entry in caught if "adasap" in str(entry.message)]
print(json.dumps([len(run.reports), [name for name, is_on in _is_on.items() if not is_on], ours]))
"""


def outcome(before, inside, folder):
    return json.loads(python("-c", PROGRAM, before, inside, folder=folder).splitlines()[-1])


def test_every_feature_is_on_with_the_tested_libraries():
    with adasap():
        assert _install._is_on == dict.fromkeys((feature.name for feature in FEATURES), True)


@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        ("import botorch.cross_validation as cv; del cv._compute_loo_predictions", ["`loo_cv`"]),
        ("import botorch.fit as fit; fit.fit_gpytorch_mll = lambda mll: mll", ["`fit_gpytorch_mll`"]),
        ("del gpytorch.models.ExactGP._get_train_prior_distribution", ["predictions"]),
    ],
    ids=["renamed", "no longer called", "gpytorch"],
)
def test_a_missing_name_turns_off_its_feature_alone(damage, lost, tmp_path):
    solves, off, (warning,) = outcome(damage, "", tmp_path)
    assert solves == 1 and len(off) == len(lost)
    assert all(words in name and name in warning for words, name in zip(lost, off, strict=True))


@pytest.mark.parametrize("places", [("import botorch", ""), ("", "import botorch")], ids=["before", "inside"])
def test_a_botorch_with_none_of_our_names_leaves_gpytorch_served(places, tmp_path):
    (tmp_path / "botorch.py").touch()
    solves, off, warned = outcome(*places, tmp_path)
    assert solves == 1 and off == [feature.name for feature in _table.BOTORCH] and len(warned) == 1
