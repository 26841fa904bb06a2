"""Conforming bisection of the sheet under `jit`, wherever it strays from being Hamiltonian (sections 2.3 and 4.5)."""
