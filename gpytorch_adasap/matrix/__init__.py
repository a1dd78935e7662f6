"""Private: the kernel-matrix protocol, sharded over devices or ranks."""
