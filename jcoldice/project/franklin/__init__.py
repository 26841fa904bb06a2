"""The paper's projector: sums over the corners of each piece."""
