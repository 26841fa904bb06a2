"""Devices and ranks: who shares a run, where the curve is cut, and what is exchanged."""
