"""A fitted model as plain arrays and NumPy code, and the files that are written from those."""
