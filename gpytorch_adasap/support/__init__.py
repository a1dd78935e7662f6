"""Private: helpers that every layer uses: checks of arguments, guards, devices, autograd and progress."""
