"""The tools that make the benchmarks repeatable. Nothing here is timed or downloaded."""

import json
import sys
import zipfile
from pathlib import Path
from unittest import mock

import fetch
import numpy as np
import pandas as pd
import pricing
import problems
import pytest
import rdata
import results
import tables
import torch
from placement import machine_with
from processes import python
from sources import SOURCES

from gpytorch_adasap import __version__
from gpytorch_adasap.policy._rates import RATES

ROOT = Path(__file__).parents[1]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's counters")


def _table(files):
    np.savetxt(files[0], [[1, 2, 3], [4, 5, 6]], delimiter=",")
    return [[1, 2], [4, 5]], [3, 6]


def _frames(files):
    """Each file has the frame with its own number, and the first one again."""
    for number, file in enumerate(files):
        atoms = [np.outer([0, 1, 4], [2.0**frame, 0, 0]) for frame in (number, 0)]
        np.savez(file, old_indices=[number, 0], coords=atoms, energies=np.array([number, 0]) - 145_431.0)
    return np.outer(0.5 ** np.arange(10), [1, 1 / 4, 1 / 3]), np.arange(10)


def _clouds(files):
    columns = {
        "Lon": [1.0, 2, 3],
        "Lat": [4.0, 5, 6],
        "MaskTemp": [np.nan, np.nan, 9],
        "TrueTemp": [7, np.nan, 9],
    }
    rdata.write_rda(files[0], {"all.sat.temps": pd.DataFrame(columns)})
    return [[3, 6], [1, 4]], [9, 7]


def _flights(files):
    same = {"year": 2013, "month": 1, "day": 2, "sched_dep_time": 515, "distance": 900, "origin": "LGA"}
    pd.DataFrame(same | {"dest": ["A", "B", "A"], "arr_delay": [11, 12, None]}).to_csv(files[0], index=False)
    pd.DataFrame({"faa": ["A"], "lat": 30, "lon": -95}).to_csv(files[1], index=False)
    return [[1, 2, 2, 315, 900, 2, 30, -95]], [11]


def _sea(files):
    parts = {"V1": [1.0, 0, 3], "V2": [4.0, 0, 6]}, {"lon": [7.0, 8, 9], "lat": 0.5}, {"mask": [0.0, 1, 0]}
    for file, columns in zip(files, parts, strict=True):
        rdata.write_rda(file, {file.stem: pd.DataFrame(columns)})
    return [[7, 0.5, 0], [9, 0.5, 0], [7, 0.5, 1], [9, 0.5, 1]], [1, 3, 4, 6]


def _timings(files):
    with zipfile.ZipFile(files[0], "w") as archive:
        archive.writestr("Readme.txt", "not a table")
        archive.writestr(
            "sgemm_product.csv", pd.DataFrame([[*range(14), 0.5, 1, 1, 1.5]]).to_csv(index=False)
        )
    return [range(14)], [0]


def _soundings(files):
    columns = {"year": 2003.0, "day": [1.0, 2], "lon": [3.0, 4], "lat": [5.0, 6], "co2avgret": [7.0, 8]}
    rdata.write_rda(files[0], {"AIRS_05_2003": pd.DataFrame(columns)})
    return [[3, 5, 1], [4, 6, 2]], [7, 8]


COPIES = {"kin40k": _table, "benzene": _frames, "satellite": _clouds, "flights": _flights, "sst": _sea}
COPIES |= {"sgemm": _timings, "airs": _soundings}


@pytest.mark.parametrize("name", COPIES)
def test_a_local_copy_is_prepared_checked_and_credited(name, tmp_path, monkeypatch, capsys):
    files = [tmp_path / "copies" / SOURCES[name].repository / file for file in SOURCES[name].files]
    files[0].parent.mkdir(parents=True)
    (x, y), folder = COPIES[name](files), tmp_path / "data"
    command = [str(folder), name, "--mirror", str(tmp_path / "copies")]
    assert fetch.main(command) == 1 and "checksum" in capsys.readouterr().out and not list(folder.iterdir())
    monkeypatch.setitem(fetch.CHECKSUMS, name, fetch.checksum(x, y))
    assert fetch.main(command) == 0 and SOURCES[name].credit in capsys.readouterr().out
    with np.load(folder / f"{name}.npz") as arrays:
        assert np.allclose(arrays["X"], x) and np.array_equal(arrays["y"], y)
    files[0].unlink()
    assert fetch.main(command) == 0, "a set that is ready needs no source"
    (folder / f"{name}.npz").write_bytes(b"damaged")
    assert fetch.main(command) == 1 and "could not be read" in capsys.readouterr().out


def test_a_molecule_keeps_its_forces(tmp_path, monkeypatch):
    for number, name in enumerate(SOURCES["ethanol"].files):
        (file := tmp_path / SOURCES["ethanol"].repository / name).parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, coords=np.full((1, 2, 3), number), energies=[-97_076.0], forces=np.full((1, 2, 3), 5))
    monkeypatch.setitem(fetch.CHECKSUMS, "ethanol", fetch.checksum([[0] * 6, [1] * 6], [0, 0], [[5] * 6] * 2))
    fetch.fetch("ethanol", tmp_path, tmp_path.as_uri())
    with np.load(tmp_path / "ethanol.npz") as arrays:
        assert np.array_equal(arrays["forces"], [[5] * 6] * 2) and arrays["X"][1, 0] == 1


def test_every_data_set_has_a_checksum_and_a_model():
    assert SOURCES.keys() == fetch.CHECKSUMS.keys() == {"ethanol", *problems.HYPERPARAMETERS}


@on_linux
def test_a_benchmark_runs_on_synthetic_data_and_saves_its_figures(tmp_path):
    python(ROOT / "benchmarks/crossover.py", "--rows", 300, folder=tmp_path)
    record = json.loads((tmp_path / "results/crossover.crossover.json").read_text())
    assert [(row["data"], row["rows"]) for row in record["rows"]] == [("cube", 300)]
    assert record["hardware"]["cores"] >= 1 and "torch" in record["versions"]


@on_linux
def test_every_rate_of_the_cost_model_is_measured(tmp_path):
    python(ROOT / "benchmarks/rates.py", "--rows", 2000, folder=tmp_path)
    (file,) = (tmp_path / "results").iterdir()
    assert {row["rate"] for row in json.loads(file.read_text())["rows"]} == set(RATES._fields)


@on_linux
def test_rows_that_are_kept_name_their_version_and_processor(tmp_path):
    path = tmp_path / "figures.json"
    other = results._hardware() | {"processor": "Abacus(R) Processor @ 1Hz", "instructions": "AVX2"}
    with mock.patch("gpytorch_adasap.__version__", "0.0.1"), mock.patch("results._hardware", lambda: other):
        results.save(path, "", [{"data": "pol"}, {"data": "sst"}])
    results.save(path, "", [*results.rows_of_other_sets(path, ["sst"]), {"data": "sst"}])
    record = json.loads(path.read_text())
    assert tables._mark(record, "version") == f"{__version__} (0.0.1 for pol)"
    assert tables._mark(record, "processor").endswith(" (Abacus with AVX2 for pol)")
    assert results.markdown(record["rows"]) == "| data |\n|---|\n| pol |\n| sst |"


@pytest.mark.parametrize(
    ("value", "text"),
    [("18,246.3%", "180 times too large"), ("510.8%", "6.1 times too large"), ("7.1%", "7.1%"), (16.0, "16")],
)
def test_figures_have_sensible_precision(value, text):
    assert results.cell(value) == text


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_the_docs_show_the_saved_figures(page):
    text = page.read_text()
    assert "<!-- figures:" in text and tables.updated(page) == text


def test_the_calculation_for_gpus_prices_float64_and_growth():
    pytest.importorskip("triton")
    ledger, card = pricing.Ledger(), pricing.CARDS["A6000"]
    with machine_with(1, observer=ledger), ledger.marking_growth():
        for dtype in (torch.float32, torch.float64):
            square = torch.ones(1000, 1000, dtype=dtype, device="cuda")
            ledger.take()
            _ = square @ square
            small, large = (pricing.price(ledger.trace, card, scale) for scale in (1, 10))
            rate = pricing.ATTAINED * (card.float32 if dtype == torch.float32 else card.float64)
            assert (small.operations, large.operations) == (2e9, 2e10)
            assert small.seconds == pytest.approx(pricing.HOST_CALL + 2e9 / rate)
            assert (small.float64_share > 0.99) == (dtype == torch.float64)
