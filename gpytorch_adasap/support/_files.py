"""Writes a file so that a reader, or a crash, sees either all of the old one or all of the new."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, tag: str = "") -> Iterator[BinaryIO]:
    """Writers that may overlap need a `tag` each. With none, a kill leaves one stray file at most."""
    partial = path.with_name(f".{path.name}{tag}.partial")
    try:
        with open(partial, "wb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
