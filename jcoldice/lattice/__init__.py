"""The sheet of the hybrid scheme: a fixed lattice of nodes, with its own deposit and maps."""
