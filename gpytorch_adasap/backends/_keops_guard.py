"""Makes KeOps safe to call from any thread, stream and process."""

import importlib.util
import os
import sys
import threading
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import torch

from ..support._devices import current

_calling = threading.Lock()  # Threads would share KeOps's table of argument pointers.
_compiled: set[Hashable] = set()


@contextmanager
def _build_folder_to_ourselves() -> Iterator[None]:
    """KeOps compiles at its import and for each new formula, into a folder that it does not lock."""
    from filelock import FileLock

    # KeOps empties its own folder at times, so the lock lies beside it.
    folder = Path(os.environ.get("KEOPS_CACHE_FOLDER") or Path.home() / ".cache" / "keops").parent
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / "gpytorch_adasap_keops.lock"))
        except OSError:  # A read-only installation may have all that it needs compiled.
            pass
        yield


def import_gpytorch() -> None:
    """That imports KeOps too, if it is installed. A program that has imported GPyTorch first had no lock."""
    is_due = "pykeops" not in sys.modules and all(map(importlib.util.find_spec, ("pykeops", "filelock")))
    with _build_folder_to_ourselves() if is_due else nullcontext():
        importlib.import_module("gpytorch")


@contextmanager
def _on_the_null_stream(device: torch.device) -> Iterator[None]:
    """KeOps launches there and waits for its kernel, whatever torch's current stream."""
    null = torch.cuda.default_stream(device)
    null.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(null):
        yield
    null.synchronize()


@contextmanager
def calling_keops(device: torch.device, variant: Hashable) -> Iterator[None]:
    """For all use of KeOps. Calls with the same `variant` need the same compiled code."""
    with ExitStack() as stack:
        stack.enter_context(_calling)
        if (device, variant) not in _compiled:
            stack.enter_context(_build_folder_to_ourselves())
        # KeOps would make its device the current one, and leave it so.
        stack.enter_context(current(device))
        if device.type == "cuda":
            stack.enter_context(_on_the_null_stream(device))
        # Autograd's own threads would escape all of the above.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        yield
        _compiled.add((device, variant))
