"""Loops over padded arrays on one device, with their rules for `grad`, `jvp` and `vmap`."""
