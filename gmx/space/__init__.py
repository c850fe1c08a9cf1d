"""Spaces of points: axes, moment conditions, meshes that reach the tails, and the global search."""
