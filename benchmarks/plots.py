"""Grids of curves."""

import matplotlib.pyplot as plt


def grid(rows, columns):
    return plt.subplots(
        rows, columns, figsize=(3.4 * columns, 2.7 * rows + 0.6), squeeze=False, layout="constrained"
    )


def save(figure, path):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
