"""The progress bar."""

import sys
from contextlib import AbstractContextManager, nullcontext

_DELAY_SECONDS = 2.0


def _interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(progress: bool | None) -> AbstractContextManager:
    """Gives a tqdm bar that counts passes, or None. Unless asked for, it waits for a solve to be long."""
    if progress is False or (progress is None and not _interactive()):
        return nullcontext()
    from tqdm.auto import tqdm

    layout = "ADASAP: {n} passes{postfix} [{elapsed}]"
    return tqdm(bar_format=layout, delay=0 if progress else _DELAY_SECONDS, miniters=0, leave=bool(progress))
