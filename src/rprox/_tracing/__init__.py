"""Recording what a NumPy function does to the entries of its arguments."""
