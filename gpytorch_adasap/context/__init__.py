"""Private: the options of a context, and the state that its solves share."""
