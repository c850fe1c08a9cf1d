"""Risks, operating characteristics and information matrices, on arrays."""
