"""Private: the numbers that trade memory, precision and time. Other files ask here, and keep none."""
