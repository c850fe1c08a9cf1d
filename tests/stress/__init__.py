"""Seeded problems whose answers are known another way. `python -m stress` counts misses; tests run a slice."""
