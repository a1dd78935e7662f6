"""Changes the memory budget for one test."""

from gpytorch_adasap.policy._memory import SHARES, Share


def set_room(monkeypatch, use, size):
    """Give one use of memory so many bytes on every device."""
    monkeypatch.setitem(SHARES, use, Share(1, size, size))
