"""The programs in the docs and tutorials, made small."""

import re

# The arguments that make each tutorial small, and bounds on the figures that it prints.
TUTORIALS = {
    "regression": ((7500,), {"Test RMSE:": (0.19, 0.22), "interval:": (0.93, 0.97)}),
    "serving": ((7500,), {"while serving:": (0, 0), "deviations:": (0.85, 1)}),
    "million_points": ((20_000,), {"Noise variance:": (0.23, 0.27), "interval:": (0.9, 1)}),
    "optimisation": ((7500, 1), {"the picks": (2.9, 3.33)}),
    "many_devices": ((7500,), {"Test RMSE:": (0, 0.3), r"\nconverged: residual": (0, 1e-3)}),
}


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def torchrun(ranks):
    return f"-m torch.distributed.run --nproc-per-node={ranks} --standalone --local-addr=127.0.0.1".split()


def program_of(page, readme, folder):
    """Python's arguments to run a page's blocks after the README's model, with the fewest rows served."""
    blocks = python_blocks(page)
    if page == readme:  # Its first block is a sketch, which the whole program makes runnable.
        blocks.sort(key=lambda block: "import torch" not in block)
    elif "import torch" not in blocks[0]:
        whole = next(block for block in python_blocks(readme) if "import torch" in block)
        model = re.split(r"(?m)^(?:print\(fit\(|with adasap)", whole)[0]
        blocks.insert(0, model.replace("10_000", "7500") + "print(model)")
    (folder / "page.py").write_text("\n".join(["import torch; torch.manual_seed(0)", *blocks]), "utf-8")
    return [*(torchrun(1) if any("process_group" in block for block in blocks) else []), "page.py"]


def check_figures(tutorial, output):
    for label, (low, high) in TUTORIALS[tutorial][1].items():
        assert low <= float(re.search(rf"{label} ([\d.e-]+)", output)[1]) <= high, output
