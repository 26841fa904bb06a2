"""The paper's projector (section 3), which sums over the corners of each piece of a simplex in a voxel."""
