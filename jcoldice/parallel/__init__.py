"""Data-parallel loops over padded arrays, with their rules for `grad`, `jvp` and `vmap`."""
