"""Conforming bisection of the sheet under `jit`, wherever it strays from being Hamiltonian."""
