"""What the projectors share: simplices in, tasks, and sums in voxels."""
