"""A run in a folder: its outputs, its resumption and its sweeps, and what the commands make of its snapshots."""
