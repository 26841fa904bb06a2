"""The devices or MPI ranks that share a run, the curve that divides it, and their exchanges (sections 2.2 and 6.2)."""
