"""Solving one generated problem, and judging the result."""

import zlib

import numpy as np

import gmx
from stress import bounds, decisions, designs, programs, singularities  # noqa: F401  (they fill GENERATORS)
from stress.known import GENERATORS
from stress.respellings import respell

SECONDS = 10


def make(name, seed, seconds=SECONDS, respelled=False):
    known = GENERATORS[name](rng := np.random.default_rng([seed, zlib.crc32(name.encode())]))
    if respelled:
        respell(rng, known)
    known.spec["solver"] = known.spec.get("solver", {}) | {"time_limit": seconds}
    return known


def judge(name, seed, prove=False, respelled=False, seconds=SECONDS):
    """("right", "open" or "wrong", and why). An honest bracket that does not close is open; so is a refusal."""
    known = make(name, seed, seconds, respelled)
    try:
        result = gmx.solve(known.spec)
    except gmx.SpecError as error:
        return "open", str(error)
    for path, (low, high) in known.truth.items():
        bracket = getattr(result, path)
        if bracket is not None and (bracket.upper < low or bracket.lower > high):
            return (
                "wrong",
                f"{path} {result.status} [{bracket.lower!r}, {bracket.upper!r}] misses [{low!r}, {high!r}]",
            )
    if result.status in ("limit", "stalled"):
        return "open", f"{result!r} {result.message}"
    if result.status != known.status:
        return "wrong", f"{result.status}, not {known.status}: {result.message}"
    verdict = gmx.verify(result, time_limit=5) if prove else None
    if verdict is not None and verdict.outcome == "false":
        return "wrong", f"refuted: {verdict.reason}"
    return "right", f"{verdict.outcome}: {verdict.reason}" if verdict is not None else ""
