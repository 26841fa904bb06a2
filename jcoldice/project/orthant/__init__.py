"""The default projector, which finds the masses of equation (9) from the mass below each grid node."""
