"""A hash of tensors and plain values, by which ranks and checkpoints recognise a problem."""

import hashlib

import torch
from torch import Tensor


def fingerprint(*parts: object) -> bytes:
    """SHA-256 of the parts. Checkpoint files store it, so it must never change."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.shape, part.dtype)).encode())
            for rows in torch.atleast_1d(part.detach()).split(1 << 20):
                digest.update(rows.cpu().contiguous().numpy().tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.digest()
