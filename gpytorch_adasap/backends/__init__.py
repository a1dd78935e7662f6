"""Private: the ways to evaluate a kernel on a device. `_protocol` defines a back end, `_choice` picks one."""
