"""The formula language: one tree, parsed and never executed, with several ways to evaluate it."""
