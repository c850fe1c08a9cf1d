"""Other ways to write a generated problem, which leave its answer as it is or move it by a known amount."""

import math
from fractions import Fraction

from stress.known import decimal, pick

SPACES = {
    "moment-bound": ["theta"],
    "decision": ["theta", "rule"],
    "semi-infinite": ["region", "variables"],
    "approximation": ["region"],
    "optimal-design": ["region"],
}


def _end(value):
    text = str(value)
    return float(text) if "inf" in text else None if "pi" in text else Fraction(text)


def _an_interval(rng, spec, keys):
    """Its space, its name and its ends. Specs whose other keys lean on the axes have none."""
    leans = {"power", "binomial", "like"} & set(spec.get("moments", ())) or "polynomial" in spec.get("model", ())
    found = [
        (key, name, *map(_end, axis))
        for key in SPACES.get(spec["problem"], ())
        for name, axis in spec.get(key, {}).items()
        if key in keys and isinstance(axis, list) and not leans and not {"given", "existing"} & set(spec)
    ]
    found = [each for each in found if None not in each]
    return pick(rng, found) if found else None


def _listed(value):
    return [value] if isinstance(value, str) else list(value or ())


def _written(end):
    return str(end) if math.isinf(end) else end


def cut_from_a_wider_range(rng, known):
    spec = known.spec
    if not (found := _an_interval(rng, spec, ("theta", "region", "variables"))):
        return False
    key, name, low, high = found
    if math.isinf(low) and math.isinf(high):
        return False
    more = (high - low) * decimal(rng, 0.1, 2) if high - low < math.inf else math.inf
    spec[key] = spec[key] | {name: [_written(low - more), _written(high + more)]}
    tests = [f"{name} >= {low}"] * math.isfinite(low) + [f"{name} <= {high}"] * math.isfinite(high)
    into = "subject_to" if key == "variables" else "where"
    spec[into] = _listed(spec.get(into)) + tests
    return True


def through_another_variable(rng, known):
    """The factor is a decimal that doubles miss, and may be negative."""
    spec = known.spec
    if not (found := _an_interval(rng, spec, ("theta", "region", "variables", "rule"))):
        return False
    key, name, low, high = found
    factor = pick(rng, [-1, -1, 1]) * decimal(rng, 0.1, 3, 1)
    shift = pick(rng, [0, (high - low) * decimal(rng, -2, 2, 1) if high - low < math.inf else 0])
    ends = sorted((end - shift) / factor for end in (low, high))
    axes = {f"{name}_new" if each == name else each: axis for each, axis in spec[key].items()}
    spec[key] = axes | {f"{name}_new": list(map(_written, ends))}
    spec["let"] = {name: f"{factor}*{name}_new + {shift}"} | spec.get("let", {})
    return True


def with_a_constant_added(rng, known):
    spec, sizes = known.spec, [abs(x) for ends in known.truth.values() for x in ends if math.isfinite(x)]
    key = next((key for key in ("bound", "risk", "minimize", "maximize") if isinstance(spec.get(key), str)), None)
    if key is None:
        return False
    added = float(f"{pick(rng, [-40, -3, 3, 40]) * (max(sizes, default=1) or 1):.2g}")
    spec[key] = f"E(({spec[key][1:]}) + {added!r})" if key == "bound" else f"({spec[key]}) + {added!r}"
    slack = 1e-15 * abs(added)
    known.truth = {path: (low + added - slack, high + added + slack) for path, (low, high) in known.truth.items()}
    return True


def with_an_idle_variable(rng, known):
    spec = known.spec
    found = _an_interval(rng, spec, ("theta", "region", "variables", "rule"))
    if not found or spec["problem"] == "approximation" or len(spec[found[0]]) > 2:
        return False
    spec[found[0]] = spec[found[0]] | {"idle": pick(rng, [[0, 1], {"values": [1, 2]}])}
    return True


RESPELLINGS = (cut_from_a_wider_range, through_another_variable, with_a_constant_added, with_an_idle_variable)


def respell(rng, known):
    """In one of the ways that apply, if any does. A method that was asked for may no longer apply."""
    if known.spec["problem"] == "moment-bound":
        known.spec["solver"] = known.spec.get("solver", {}) | {"method": "auto"}
    return any(RESPELLINGS[index](rng, known) for index in rng.permutation(len(RESPELLINGS)))
