"""What the generators share: a problem with its known answer, exact units, and plain LPs as references."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.optimize import linprog

GENERATORS = {}


@dataclass
class Known:
    """`truth` maps a bracket's path to an interval that holds the true value."""

    spec: dict
    truth: dict = field(default_factory=dict)
    status: str = "solved"


def generator(function):
    GENERATORS[function.__name__] = function
    return function


def about(value, error=0.0):
    value = float(value)
    margin = 0 if math.isinf(value) else error + 4e-15 * abs(value)
    return value - margin, value + margin


def decimal(rng, low, high, places=2):
    return Fraction(int(rng.integers(round(low * 10**places), round(high * 10**places) + 1)), 10**places)


def units(rng, shifted=True):
    """A scale from 1e-8 to 1e8, and a shift of up to 1e4 scales."""
    scale = Fraction(10) ** int(rng.integers(-8, 9)) if rng.random() < 0.7 else Fraction(1)
    return scale, shifted * scale * decimal(rng, -9, 9) * 10 ** int(rng.choice([0, 0, 1, 3]))


def pick(rng, choices):
    return choices[int(rng.integers(len(choices)))]


def shuffled(rng, mapping):
    keys = list(mapping)
    return {keys[index]: mapping[keys[index]] for index in rng.permutation(len(keys))}


def landscape(rng):
    """A formula in two variables with very many valleys, the lowest of them at 0; and its box."""
    x, y = (f"({name} - {decimal(rng, -3, 3)})" for name in "ab")
    slant, (first, second) = decimal(rng, -1, 1), rng.integers(5, 30, 2)
    u, v = f"({x} + {slant}*{y})", f"({y} - {slant}*{x})"
    lures = "*".join(f"((a - {decimal(rng, -4, 4)})^2 + (b - {decimal(rng, -4, 4)})^2)" for _ in range(3))
    forms = [
        f"({u}^2 + {v}^2)/100 + 4 - cos({first}*{u}) - cos({first + 1}*{u}) - 2*cos({second}*{v})",
        f"({u}^2 + {v}^2)/2 + 1 - cos({2 * first}*{u})*cos({second}*{v})",
        f"1 - cos({first}*sqrt({u}^2 + {v}^2)) + sqrt({u}^2 + {v}^2)/5",
        f"({u}^2 + {v}^2)*(0.01 + {lures})",
    ]
    return pick(rng, forms), {"a": [-5, 5], "b": [-5, 5]}


def ellipsoid(rng, count):
    """Formulas that map a sheared ellipsoid to the unit ball, and a box around it."""
    names, frames = [f"t{i}" for i in range(count)], [units(rng) for _ in range(count)]
    plain = [f"(({name} - {centre})/({scale}))" for name, (scale, centre) in zip(names, frames)]
    sheared = [plain[0], *(f"({u} + {decimal(rng, -0.6, 0.6)}*{v})" for v, u in pairwise(plain))]
    box = {name: [centre - 3 * scale, centre + 4 * scale] for name, (scale, centre) in zip(names, frames)}
    return sheared, box


def worst_by_lp(values, rows=(), ends=()):
    """The greatest mean of the values over weights whose means of the rows lie within the ends."""
    upper = [
        (sign * np.asarray(row), sign * float(end)) for row, pair in zip(rows, ends) for sign, end in zip((-1, 1), pair)
    ]
    size = np.abs(values).max() or 1.0
    found = linprog(
        -np.asarray(values) / size,
        [row for row, _ in upper] or None,
        [end for _, end in upper] or None,
        np.ones((1, len(values))),
        [1],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -found.fun * size if found.status == 0 else None


def moments_of_a_draw(rng, name, points, most=3):
    """Conditions that a random distribution on some of the points meets: as a spec, as rows, and as ends."""
    chosen = rng.choice(len(points), min(len(points), 6), replace=False)
    shares = rng.integers(1, 9, len(chosen))
    middle = sorted(points)[len(points) // 2]
    functions = {
        f"E({name})": lambda x: x,
        f"E({name}^2)": lambda x: x * x,
        f"E({name}^3)": lambda x: x**3,
        f"P({name} <= {middle})": lambda x: Fraction(x <= middle),
        f"E(abs({name} - {middle}))": lambda x: abs(x - middle),
    }
    spec, rows, ends = {}, [], []
    for key in rng.choice(list(functions), int(rng.integers(0, most + 1)), replace=False):
        mean = sum(functions[key](points[index]) * int(share) for index, share in zip(chosen, shares)) / int(
            shares.sum()
        )
        room = pick(rng, [0, 0, abs(mean) / 10])
        ends.append((mean - room, min(mean + room, 1) if key[0] == "P" else mean + room))
        spec[str(key)] = list(ends[-1])
        rows.append([float(functions[key](x)) for x in points])
    return spec, rows, ends
