"""Writes the saved results in benchmarks/figures into the docs, between the comments that name them."""

import json
import re
import statistics
from pathlib import Path

from results import cell, markdown, marks, setting

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "benchmarks/figures"
# Each page, and the folder of its figures.
PAGES = {
    ROOT / "README.md": FIGURES,
    ROOT / "docs/benchmarks.md": FIGURES,
    ROOT / "docs/paper.md": FIGURES,
    ROOT / "docs/gpu.md": FIGURES / "gpu",
}
_REGION = re.compile(r"(<!-- figures: ([\w.]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def records_in(folder):
    files = sorted(folder.glob("*.json"))
    return {file.stem: json.loads(file.read_text(encoding="utf-8")) for file in files}


def _processors(records):
    return sorted({(marks(own) | row)["processor"] for own in records.values() for row in own["rows"]})


def _mark(record, name):
    """That of the latest run, and those of any rows that it kept."""
    latest, kept = marks(record)[name], {}
    for row in record["rows"]:
        if row.get(name, latest) != latest:
            kept.setdefault(row[name], {})[row["data"]] = None
    return latest + "".join(f" ({mark} for {', '.join(sets)})" for mark, sets in kept.items())


def _setting(records):
    """One page has one size of machine. Each table names the version, and the processor if those differ."""
    settings = {json.dumps(setting(own)) for own in records.values()}
    if len(settings) != 1:
        raise SystemExit("The results come from several environments or machines. Run them all again.")
    versions, hardware = json.loads(settings.pop())
    del versions["gpytorch_adasap"]
    return (
        f"All figures are from {hardware['cores']} cores of an {' or an '.join(_processors(records))}, "
        f"{hardware['memory, GB']} GB, and "
        f"{', '.join(hardware['GPUs']) or 'no GPU'}.\n"
        f"They ran under {', '.join(f'{name} {version}' for name, version in versions.items())}."
    )


def _whole_job(records):
    """A row for each data set, and a cell for each code."""
    rows = {}
    for row in sorted(records["whole_job.whole_job"]["rows"], key=lambda row: row["rows"]):
        summary = (
            f"{row['whole job, s']:,.0f} s, {float(row['test NLL']):.2f}"
            if "test NLL" in row
            else row["outcome"]
        )
        rows.setdefault(row["data"], {"data": row["data"], "rows": row["rows"]})[row["code"]] = summary
    return markdown(list(rows.values()))


def _headline(records):
    def row(part, **known):
        return next(row for row in records[part]["rows"] if known.items() <= row.items())

    def seconds(found, column):
        return f"{cell(statistics.median(value) if isinstance(value := found[column], list) else value)} s"

    def error(side):
        return f", {cell(side.get('variance error'))}".replace("%", "% off")

    def sides(part, column, stock="stock", **known):
        ours, theirs = (row(part, code=code, **known) for code in ("ours", stock))
        return [seconds(side, column) + error(side) * ("variances" in column) for side in (ours, theirs)]

    prediction, sea, large = (
        "prediction.against_stock",
        row("near_linear.growth", data="sst"),
        row("near_linear.ten_million", data="field"),
    )
    tasks = {
        "mean, kin40k, 36,000 rows": sides(prediction, "mean, s", data="kin40k"),
        "mean and variances, the same": sides(prediction, "with variances, s", data="kin40k"),
        "mean, protein, 40,000 rows": sides(prediction, "mean, s", data="protein"),
        "Thompson step, 10,000 observations": sides(
            "thompson.steps", "step, s", "stock MaxPosteriorSampling", observations=10_000
        ),
        "mean, sea temperatures, 811,925 rows": (seconds(sea, "mean, s"), "the matrix would take 2.6 TB"),
        "mean, synthetic map, 10,000,000 rows": (seconds(large, "mean, s"), "the matrix would take 800 TB"),
    }
    return markdown(
        [{"task": task, "ours": ours, "GPyTorch alone": stock} for task, (ours, stock) in tasks.items()]
    )


def updated(page):
    records = records_in(PAGES[page])

    def filled(region):
        if summary := {"setting": _setting, "whole_job": _whole_job, "headline": _headline}.get(region[2]):
            body = summary(records)
        else:
            record = records[region[2]]
            version = _mark(record, "version")
            if len(_processors(records)) > 1:
                version += f", {_mark(record, 'processor')}"
            body = f"`{record['command']}`, version {version}\n\n{markdown(record['rows'])}"
        return f"{region[1]}\n{body}\n\n{region[3]}"

    return _REGION.sub(filled, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(updated(page), encoding="utf-8")
