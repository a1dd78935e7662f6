"""Private: cells of space, each with the training rows that bound the variance inside it."""
