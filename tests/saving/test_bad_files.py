"""A file that does not suit gets a clear error, and leaves the model and other files as they were."""

import io
import json
import os
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from models import Variational
from reference import Model, data, matern, rbf
from stored import FILE, stored_model

from gpytorch_adasap import ConvergenceWarning, adasap, load_posterior, save_posterior


def assert_refused(model, file, message):
    def held():
        return [own.clone() for own in (*model.state_dict().values(), *model.train_inputs)], model.training

    before, strategy = held(), model.prediction_strategy
    with pytest.raises(ValueError, match=f"{message}.*left as it was"):
        load_posterior(model, file)
    assert all(map(torch.equal, before[0], held()[0])) and before[1] == model.training
    assert model.prediction_strategy is strategy and "_adasap_loaded" not in vars(model)


def rewritten(edit):
    arrays = dict(np.load(FILE))
    contents = json.loads(arrays["contents"].tobytes())
    edit(arrays, contents)
    np.savez(
        file := io.BytesIO(), **arrays | {"contents": np.frombuffer(json.dumps(contents).encode(), "u1")}
    )
    return io.BytesIO(file.getvalue())


def test_any_cut_or_flipped_byte():
    whole, model, rng = FILE.read_bytes(), stored_model(), np.random.default_rng(0)
    for size in (0, 3, *rng.integers(len(whole), size=10), len(whole) - 1):
        assert_refused(model, io.BytesIO(whole[:size]), "truncated, damaged")
    for array in np.load(FILE).values():
        if array.nbytes > 1000:
            damaged = bytearray(whole)
            damaged[whole.index(array.tobytes("A")) + rng.integers(array.nbytes)] ^= 4
            assert_refused(model, io.BytesIO(damaged), "truncated, damaged")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_files_run_no_code(tmp_path):
    model, trap = stored_model(), Trap(tmp_path / "ran")
    torch.save(model.state_dict(), tmp_path / "state")
    np.save(tmp_path / "array.npy", np.zeros(3))
    files = tmp_path / "state", tmp_path / "array.npy", FILE.parents[1] / "checkpoint_v1.npz"
    holding = rewritten(lambda arrays, _: arrays.update(array0=np.array([trap])))
    for file in (*files, io.BytesIO(pickle.dumps(trap)), holding):
        assert_refused(model, file, "not a saved posterior")
    assert not trap.path.exists()
    with pytest.raises(FileNotFoundError):
        load_posterior(model, tmp_path / "missing")


def test_a_newer_file():
    assert_refused(stored_model(), rewritten(lambda arrays, _: arrays.update(version=2)), "newer release")


def _first(contents):
    return contents["models"][0]["systems"][0]


@pytest.mark.parametrize(
    "edit",
    [
        lambda contents: contents.pop("state"),
        lambda contents: contents["models"][0].pop("data"),
        lambda contents: contents["models"][0]["systems"].clear(),
        lambda contents: _first(contents)["mean"].update(weights=_first(contents)["variances"]["points"]),
    ],
)
def test_parts_that_do_not_fit(edit):
    assert_refused(stored_model(), rewritten(lambda _, contents: edit(contents)), "damaged")


def test_draws_that_come_out_otherwise_are_solved_again():
    file = rewritten(lambda _, contents: _first(contents)["variances"]["draws"].update(seed=1))
    with pytest.warns(ConvergenceWarning, match="other random numbers"):
        load_posterior(model := stored_model(), file)
    with torch.no_grad(), adasap() as run:
        _ = model(torch.rand(3, 3)).variance
    assert {report.purpose for report in run.reports} == {"variances"}


def _nudged(table, *place):
    return table.index_put(tuple(map(torch.tensor, place)), table[place] + 0.001)


def _kernel(nu=1.5):
    return matern(nu, ard_num_dims=3)


OTHERS = {
    "training inputs": [
        lambda x, y: Model(_nudged(x, 700, 1), y, _kernel()),
        lambda x, y: Model(x[:-1], y[:-1], _kernel()),
        lambda x, y: Model(x.flip(0), y.flip(0), _kernel()),
    ],
    "training targets": [lambda x, y: Model(x, _nudged(y, 700), _kernel())],
    "kernel": [lambda x, y: Model(x, y, _kernel(2.5)), lambda x, y: Model(x, y, rbf(ard_num_dims=3))],
    "parameters": [lambda x, y: Model(x, y), lambda x, y: Model(x, y, _kernel() + rbf())],
    "members": [lambda x, y: gpytorch.models.IndependentModelList(*(Model(x, y, _kernel()) for _ in "ab"))],
}


@pytest.mark.parametrize(("subject", "build"), [(key, own) for key, all_ in OTHERS.items() for own in all_])
def test_another_model_or_other_data(subject, build):
    saved = stored_model()
    model = build(saved.train_inputs[0], saved.train_targets)
    if subject == "members":
        with pytest.raises(ValueError, match="other members"):
            load_posterior(model, FILE)
        return
    with torch.no_grad(), adasap(min_size=0) as run:
        before = model(torch.zeros(1, 3)).mean
        assert_refused(model, FILE, f"other {subject}")
        assert torch.equal(model(torch.zeros(1, 3)).mean, before) and len(run.reports) == 1


def test_other_fixed_noise():
    def built(noise):
        return Model(x, y, likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise + 0 * y))

    x, y = data(200)
    save_posterior(built(0.1), file := io.BytesIO())
    assert_refused(built(0.11), io.BytesIO(file.getvalue()), "other noise")


def test_a_failed_save_leaves_the_old_file_and_a_good_one_its_permissions(tmp_path, monkeypatch):
    model, path = Model(*data(200)), tmp_path / "file"
    path.write_bytes(b"old")
    path.chmod(0o600)
    mode = path.stat().st_mode
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("The disk is full.")))
        save_posterior(model, path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
    save_posterior(model, path)
    assert path.stat().st_size > 1000 and path.stat().st_mode == mode


def test_bad_arguments_are_named_before_any_solve(tmp_path):
    class Dense(Model):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x[:, 0], self.covar_module(x).to_dense())

    model, path = Model(*data(50)), tmp_path / "file"
    with adasap() as run:
        for arguments, keywords, error, message in [
            ((model, tmp_path / "no/file"), {}, ValueError, "folder that exists"),
            ((model, tmp_path), {}, ValueError, "must name a file"),
            ((path, model), {}, TypeError, "must be a gpytorch.models.ExactGP"),
            ((model, 3), {}, TypeError, "path must be"),
            ((model, path), {"tolerence": 1}, TypeError, "not an option"),
            ((Variational(torch.rand(5, 3)), path), {}, TypeError, "ExactGP"),
            ((Dense(*data(50)), path), {}, TypeError, "cannot serve this model"),
        ]:
            with pytest.raises(error, match=message):
                save_posterior(*arguments, **keywords)
    assert not run.reports and not list(tmp_path.iterdir())
