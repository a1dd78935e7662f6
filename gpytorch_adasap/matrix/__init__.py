"""Private: the kernel matrix that every solve uses, on one shard or spread over devices and ranks."""
