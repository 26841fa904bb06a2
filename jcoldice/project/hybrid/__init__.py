"""The hybrid deposit: a cell of the node lattice is a sheet while it is smooth, and particles once it is wound."""
