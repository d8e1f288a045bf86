"""The development suite, on which every default and rule of `tune` and `forecast` is chosen."""
