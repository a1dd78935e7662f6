"""Draws the docs' pictures of the saved results in benchmarks/figures."""

from itertools import groupby
from operator import itemgetter

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter
from tables import FIGURES, ROOT, records_in

MARKERS = {"ours": "o", "tutorial": "v", "SVGP": "s", "GPBoost": "D"}


def _grid(rows, columns, height=2.6):
    size = 2.9 * columns, height * rows + 0.6
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def _groups(rows, key):
    return {value: list(own) for value, own in groupby(rows, itemgetter(key))}


def _series(row, name):
    return np.array(row["curve"][name].split(), float)


def _finished(figure, columns):
    """With one legend for all panels, and plain numbers on logarithmic axes of time."""
    entries = {}
    for axis in figure.axes:
        entries |= dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
        axis.xaxis.set_major_formatter("{x:,g}")
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.spines[["top", "right"]].set_visible(False)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def whole_job(rows):
    sets = _groups(sorted(rows, key=itemgetter("rows")), "data")
    figure, axes = _grid(2, -(-len(sets) // 2), 2.0)
    for (name, own), axis in zip(sets.items(), axes.flat, strict=False):
        for row in (row for row in own if "test NLL" in row):
            code, place = row["code"], (row["whole job, s"], float(row["test NLL"]))
            colour, size = f"C{list(MARKERS).index(code)}", 11 if code == "ours" else 7
            axis.semilogx(*place, MARKERS[code], color=colour, markersize=size, label=code)
        axis.set(title=f"{name}, {own[0]['rows']:,} rows", xlim=(3, 5000))
        axis.margins(y=0.2)
    for axis in axes[:, 0]:
        axis.set_ylabel("test NLL")
    for axis in axes[-1]:
        axis.set_xlabel("seconds to fit and predict")
    return _finished(figure, 4)


def comparison(rows):
    sets, methods = _groups(rows, "data"), list(dict.fromkeys(row["method"] for row in rows))
    figure, axes = _grid(2, len(sets))
    for (name, own), column in zip(sets.items(), axes.T, strict=True):
        drawn = [row for row in own if "curve" in row]
        for axis, score in zip(column, ("RMSE", "NLL"), strict=True):
            for row in drawn:
                style = {"color": f"C{methods.index(row['method'])}", "label": row["method"]}
                axis.semilogx(_series(row, "seconds"), _series(row, score), **style)
        # The first passes of some methods are far off the scale.
        low, high = (end(_series(row, "NLL")[-1] for row in drawn) for end in (min, max))
        column[0].set(title=f"{name}, {own[0]['rows']:,} rows", yscale="log")
        column[0].yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        column[0].yaxis.set_minor_formatter(NullFormatter())
        for axis in column:
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        column[1].set(xlabel="seconds", ylim=(low - 0.05 * (high - low), high + 0.3 * (high - low)))
    axes[0, 0].set_ylabel("test RMSE")
    axes[1, 0].set_ylabel("test NLL")
    return _finished(figure, 5)


def thompson_task(rows):
    lengthscales = _groups(rows, "lengthscale")
    figure, (axes,) = _grid(1, len(lengthscales))
    for (lengthscale, own), axis in zip(lengthscales.items(), axes, strict=True):
        for row in own:
            axis.plot(np.arange(1, row["picks"] + 1), _series(row, "closed"), label=row["method"])
        axis.set(
            title=f"lengthscale {lengthscale:g}", xlabel="picks, from the best down", ylabel="gap closed"
        )
        axis.set_ylim(-3, 1.1)
    return _finished(figure, 4)


def theory(rows):
    noises, tops = _groups(rows, "noise"), [name for name in rows[0]["curve"] if name != "steps"]
    figure, axes = _grid(len(noises), len(tops), 2.2)
    for (noise, own), line in zip(noises.items(), axes, strict=True):
        for top, axis in zip(tops, line, strict=True):
            for index, row in enumerate(own):
                style = "k:" if row["blocks"] == "bound" else f"C{index // 2}{'-' * (1 + index % 2)}"
                axis.loglog(_series(row, "steps"), _series(row, top), style, label=row["blocks"])
            axis.set_title(f"noise {noise}, {top}")
        line[0].set_ylabel("squared error")
    for axis in axes[-1]:
        axis.set_xlabel("steps")
    return _finished(figure, 4)


PICTURES = {
    "whole_job.whole_job": whole_job,
    "comparison.scores": comparison,
    "optimisation.thompson_task": thompson_task,
    "theory.subspace_error": theory,
}


def draw_all(folder):
    records = records_in(FIGURES)
    for name, draw in PICTURES.items():
        draw(records[name]["rows"]).savefig(folder / f"{draw.__name__}.png", dpi=80)


if __name__ == "__main__":
    draw_all(ROOT / "docs/images")
