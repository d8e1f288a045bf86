"""Small FLUX models, trained here so that caches can be compared without a GPU."""
