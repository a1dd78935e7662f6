"""The progress bar."""

import sys
from typing import Any

_DELAY_SECONDS = 2.0


def _interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(progress: bool | None) -> Any:
    """A tqdm bar that counts passes, or None. Unless asked for, it appears only once a solve is long."""
    if progress is False or (progress is None and not _interactive()):
        return None
    from tqdm.auto import tqdm

    layout = "ADASAP: {n} passes{postfix} [{elapsed}]"
    return tqdm(bar_format=layout, delay=0 if progress else _DELAY_SECONDS, miniters=0, leave=bool(progress))
