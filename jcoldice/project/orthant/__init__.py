"""The default projector: signed sums of the mass below each grid node."""
