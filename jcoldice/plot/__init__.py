"""Figures of sheets, snapshots and histories."""
