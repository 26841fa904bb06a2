"""What the projectors share: their input, its division into tasks, and the sums in voxels."""
