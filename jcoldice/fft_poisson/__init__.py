"""Gravity (section 4.4): Poisson's equation on the grid, forces at the nodes, and external potentials."""
