"""A benchmark's figures as a file, with the versions and hardware behind them, and as a Markdown table."""

import datetime
import importlib.metadata
import json
import os
import platform
import re
import statistics
from contextlib import suppress
from pathlib import Path

import torch

import gpytorch_adasap

PACKAGES = ("torch", "gpytorch", "botorch", "numba", "gpboost")
UNSHOWN = ("version", "processor", "curve")


def _versions():
    versions = {"gpytorch_adasap": gpytorch_adasap.__version__, "Python": platform.python_version()}
    for package in PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _hardware():
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "processor": named[1] if named else platform.machine(),
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "cores": len(os.sched_getaffinity(0)),
        "memory, GB": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9),
        "GPUs": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
    }


def save(path, command, rows):
    record = {"command": command, "date": datetime.date.today().isoformat()}
    record |= {"versions": _versions(), "hardware": _hardware(), "rows": rows}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def rows_of_other_sets(path, sets):
    """Those that are saved, provided that they come from this environment, and a machine of this size.

    Each is marked with the version of this package and the processor that it measured.
    """
    if not path.exists():
        return []
    record = json.loads(path.read_text(encoding="utf-8"))
    if setting(record) != setting({"versions": _versions(), "hardware": _hardware()}):
        raise SystemExit(f"{path} comes from another environment or machine. Run all of its data sets again.")
    return [marks(record) | row for row in record["rows"] if row["data"] not in sets]


def marks(record):
    """What may differ between the runs on one page."""
    name = re.sub(r"\(R\)| Processor| @.*", "", record["hardware"]["processor"])
    return {
        "version": record["versions"]["gpytorch_adasap"],
        "processor": f"{name} with {record['hardware']['instructions']}",
    }


def setting(record):
    """What may not."""
    unmarked = record["hardware"] | {"processor": None, "instructions": None}
    return record["versions"] | {"gpytorch_adasap": None}, unmarked


def curve(**series):
    """Part of a row, for plots.py. Each series takes one line of the file."""
    return {"curve": {name: " ".join(f"{value:.4g}" for value in own) for name, own in series.items()}}


def shown(row):
    return {name: value for name, value in row.items() if name not in UNSHOWN}


def cell(value):
    """A list holds repeated measurements, and shows as their median and range."""
    if isinstance(value, list):
        return f"{cell(statistics.median(value))} ({cell(min(value))} to {cell(max(value))})"
    if isinstance(value, str) and re.fullmatch(r"[\d,.]+%", value):
        ratio = 1 + float(value[:-1].replace(",", "")) / 100
        return f"{float(f'{ratio:.2g}'):,g} times too large" if ratio > 2 else value
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 99.95 or value.is_integer() else f"{value:#.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else str(value)


def line(cells):
    return f"| {' | '.join(cells)} |"


def markdown(rows):
    header = list(dict.fromkeys(name for row in rows for name in shown(row)))
    body = (line(cell(row.get(name)) for name in header) for row in rows)
    return "\n".join([line(header), "|" + "---|" * len(header), *body])
