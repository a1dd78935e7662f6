"""The progress bar, and notices of other long waits."""

import sys
from contextlib import AbstractContextManager, nullcontext

_DELAY_SECONDS = 2.0


def _interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def _is_shown(progress: bool | None) -> bool:
    return _interactive() if progress is None else progress


class Notices:
    """Says when code is being compiled. A compiler sees no options, so it is told the latest `progress`."""

    def __init__(self) -> None:
        self._progress: bool | None = None
        self._given: set[str] = set()

    def follow(self, progress: bool | None) -> None:
        self._progress = progress

    def of_compiling(self, subject: str) -> None:
        if _is_shown(self._progress) and subject not in self._given:
            from tqdm.auto import tqdm

            self._given.add(subject)
            tqdm.write(
                f"adasap: compiling {subject} for this machine. Later runs reuse them.", file=sys.stderr
            )


notices = Notices()


def progress_bar(progress: bool | None, layout: str) -> AbstractContextManager:
    """Gives a tqdm bar or None. Unless asked for, it waits for the work to be long."""
    if not _is_shown(progress):
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(bar_format=layout, delay=0 if progress else _DELAY_SECONDS, miniters=0, leave=bool(progress))
