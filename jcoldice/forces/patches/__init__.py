"""Nested gravity: patches of ever finer voxels around the densest peaks. It is not in the paper."""
