"""Fits and samplers, for the parameters of a run."""
