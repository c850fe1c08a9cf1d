"""Approximations, semi-infinite programs and nominal distributions."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import linprog

from stress.known import Known, about, decimal, ellipsoid, generator, landscape, pick, shuffled, units

LINE = ["-inf", "inf"]


@generator
def closed_form_errors(rng):
    """Chebyshev's errors for a power and for a pole, on any interval and at any height."""
    (scale, centre), height = units(rng), units(rng)[0]
    degree, pole = int(rng.integers(0, 13)), decimal(rng, 1.02, 1.6)
    root = math.sqrt(pole**2 - 1)
    function, error = pick(
        rng, [(f"u^{degree + 1}", 2.0**-degree), (f"1/(u - {pole})", 1 / (pole + root) ** degree / root**2)]
    )
    function, error, degree = pick(
        rng, [(function, error, degree)] * 3 + [("abs(u)", 1 / 8, 2), ("sqrt(1 + u)", math.sqrt(2) / 8, 1)]
    )
    spec = {
        "problem": "approximation",
        "region": {"x": [centre - scale, centre + scale]},
        "let": {"u": f"(x - {centre})/({scale})"},
    }
    spec |= {
        "function": f"{height}*({function})",
        "basis": {"total_degree": degree},
        "solver": {"method": pick(rng, ["auto", "auto", "grid"])},
    }
    spec["solver"]["tolerance"] = 1e-6 if abs(centre) < 100 * scale else 1e-4
    return Known(spec, {"value": about(error * height, 1e-14 * error * height)})


@generator
def separable_errors(rng):
    """The errors of a sum of one-variable functions add up, and the optimum is far from unique."""
    degree, count, tilt = int(rng.integers(1, 4)), int(rng.integers(2, 4)), decimal(rng, 0.1, 3)
    names = "xyz"[:count]
    function = " + ".join(f"{tilt**index}*{name}^{degree + 1}" for index, name in enumerate(names))
    spec = {
        "problem": "approximation",
        "region": dict.fromkeys(names, [-1, 1]),
        "function": function,
        "basis": {"total_degree": degree},
    }
    return Known(spec, {"value": about(sum(tilt**index for index in range(count)) / 2**degree)})


@generator
def fits_on_grids(rng):
    count, a, b = int(rng.integers(4, 25)), decimal(rng, 0.5, 4), decimal(rng, -2, 2)
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, count), np.linspace(1, 2, count)))
    terms = {
        "1": 1 + 0 * x,
        "x": x,
        "y": y,
        "x*y": x * y,
        "sin(x)": np.sin(x),
        "y^2": y * y,
        "x + y": x + y,
        "abs(x - 0.5)": abs(x - 0.5),
    }
    terms = dict(list(shuffled(rng, terms).items())[: int(rng.integers(1, 8))])
    values, is_relative = np.exp(float(a) * x * y / 2) + np.cos(float(b) * y) + 2, rng.random() < 0.5
    table, target = (
        np.array(list(terms.values())).T / (values[:, None] if is_relative else 1),
        values / (values if is_relative else 1),
    )
    rows = np.column_stack([np.vstack([table, -table]), -np.ones(2 * len(x))])
    value = linprog(np.eye(len(terms) + 1)[-1], rows, np.append(target, -target), bounds=(None, None)).fun
    spec = {
        "problem": "approximation",
        "region": {"x": {"grid": [0, 1], "points": count}, "y": {"grid": [1, 2], "points": count}},
    }
    spec |= {
        "function": f"exp({a}*x*y/2) + cos({b}*y) + 2",
        "basis": {"terms": list(terms)},
        "error": "relative" if is_relative else "absolute",
    }
    return Known(spec | {"solver": {"method": pick(rng, ["auto", "grid"])}}, {"value": about(value, 2e-7)})


def program(variables, region, constraints, **more):
    return {"problem": "semi-infinite", "variables": variables, "region": region, "subject_to": constraints} | more


@generator
def one_sided_fits(rng):
    """The polynomial of greatest mean below an exponential has the mean that Gauss's rule gives."""
    count, rate, height = int(rng.integers(1, 5)), decimal(rng, 0.5, 4), units(rng)[0]
    scales = [units(rng)[0] for _ in range(2 * count)]
    nodes, weights = legendre.leggauss(count)
    fit = " + ".join(f"{scale}*c{k}*t^{k}" for k, scale in enumerate(scales))
    mean = " + ".join(f"{scale}*c{k}/{k + 1}" for k, scale in enumerate(scales) if k % 2 == 0)
    spec = program(
        {f"c{k}": LINE for k in range(2 * count)}, {"t": [-1, 1]}, [f"{fit} <= {height}*exp({rate}*t)"], maximize=mean
    )
    value = weights @ np.exp(float(rate) * nodes) / 2 * float(height)
    return Known(
        spec | {"solver": {"method": pick(rng, ["auto", "auto", "grid"])}}, {"value": about(value, 1e-14 * value)}
    )


@generator
def ellipses(rng):
    """Tangents describe an ellipse: its support function, or its distance from a point on its axis."""
    scale, shift = units(rng)
    a, b, c = decimal(rng, 0.5, 3), decimal(rng, 0.5, 3), decimal(rng, -3, 3)
    tangents = [f"(x - {shift})*cos(t)/({a * scale}) + y*sin(t)/({b * scale}) <= 1"]
    variables = {"x": pick(rng, [LINE, [shift - 50 * scale, shift + 50 * scale]]), "y": LINE}
    if rng.random() < 0.5:
        return Known(
            program(variables, {"t": [0, "2*pi"]}, tangents, maximize=f"x - {shift} + {c}*y"),
            {"value": about(scale * math.hypot(a, b * c), 1e-15 * abs(shift))},
        )
    spec = program(variables, {"t": [0, "2*pi"]}, tangents, minimize=f"(x - {shift + 5 * scale})^2 + y^2")
    return Known(spec, {"value": about(((5 - a) * scale) ** 2)})


@generator
def programs_without_optimum(rng):
    scale, gap = units(rng)[0], decimal(rng, 0.001, 1, 3)
    constraints, status, value = pick(
        rng,
        [
            ([f"a + b*t >= {scale}*t^2", f"a + b*t <= {scale}*(t^2 + {1 - gap}/4)"], "infeasible", None),
            ([f"a + b*t >= {scale}*t^2", f"a + b*t <= {scale}*(t^2 + {1 + gap}/4)"], "solved", scale / 2),
            ([f"a - b*t >= {scale}*t^2"], "unbounded", None),
            ([f"b*t >= {scale}*sin(t)", "a == 0"], "solved", scale / 2),
            ([f"a + b*(t - {gap}/3) >= {scale}*sqrt(t)", f"a <= {2 * scale}"], "solved", None),
        ],
    )
    return Known(
        program({"a": LINE, "b": LINE}, {"t": [0, 1]}, constraints, minimize="a + b/2"),
        {"value": about(value)} if value else {},
        status,
    )


@generator
def wavy_objectives(rng):
    """x t <= end for all t in [0, 1] is x <= end, under which a fine grid finds the lowest of many dips."""
    rate, end = decimal(rng, 1, 9), decimal(rng, 0.5, 4)
    x = np.linspace(-4, float(end), 400_001)
    value = (np.sin(float(rate) * x) - x / 10).min()
    spec = program(
        {"x": [-4, 9], "y": [-3, 3]},
        {"t": [0, 1]},
        [f"x*t + y^2*t*(1 - t) <= {end}"],
        minimize=f"sin({rate}*x) - x/10 + y^2",
    )
    return Known(spec, {"value": (value - 1e-8, value + 1e-14)})


@generator
def constraints_with_many_valleys(rng):
    """The landscape's lowest point is sought among the variables, or lies on the region."""
    formula, box = landscape(rng)
    if rng.random() < 0.5:
        spec = program(box | {"z": [-99, 99]}, {"t": [0, 1]}, [f"{formula} + 4*t*(1 - t) <= z"], minimize="z")
    else:
        spec = program({"z": LINE}, box, [f"z <= 1 + {formula}"], maximize="z")
    return Known(spec, {"value": about(1)})


@generator
def feasible_islands(rng):
    """Only a small disc is feasible, and the objective's least value on it is known."""
    x, y, radius = decimal(rng, -4, 4), decimal(rng, -4, 4), 10.0 ** -int(rng.integers(1, 5))
    bump = f"exp(1 - ((x - {x})^2 + (y - {y})^2)/{radius}^2)"
    mainland = pick(rng, ["0", "max(0, 3*x + 4*y - 30)"])
    spec = program({"x": [-5, 5], "y": [-5, 5]}, {"t": [0, 1]}, [f"{bump} + {mainland} >= t"], minimize="3*x + 4*y")
    return Known(spec, {"value": about(float(3 * x + 4 * y) - 5 * radius, 1e-12)})


@generator
def nominal_by_lp(rng):
    count = int(rng.integers(1, 9))
    shares = rng.dirichlet(np.ones(count))
    lows = [Fraction(math.floor(100 * x * pick(rng, [0, rng.random(), 1])), 100) for x in shares]
    highs = [min(Fraction(math.ceil(100 * x) + int(pick(rng, [0, rng.integers(60)])), 100), 1) for x in shares]
    weights = [pick(rng, [1, decimal(rng, 0.1, 5)]) for _ in range(count)]
    box, unit = list(zip(map(float, lows), map(float, highs))), np.eye(count)
    rows, ends = [], []
    for index, sign in np.ndindex(count, 2):
        side = (1 - 2 * sign) * float(weights[index])
        rows.append([*(side * unit[index]), -1])
        ends.append(linprog(side * unit[index], A_eq=np.ones((1, count)), b_eq=[1], bounds=box).fun)
    value = linprog(np.eye(count + 1)[-1], rows, ends, [[1] * count + [0]], [1], [*box, (None, None)]).fun
    names = [f"outcome {index}" for index in range(count)]
    spec = {
        "problem": "nominal-distribution",
        "outcomes": dict(zip(names, map(list, zip(lows, highs)))),
        "weights": dict(zip(names, weights)),
    }
    return Known(spec | {"select": pick(rng, ["any", "centroid"])}, {"value": about(value, 1e-9)})


@generator
def terms_of_wide_range(rng):
    """Every term is least at t = 1 and the right side greatest, so that point decides. Far from it they are vast."""
    end, power, rate = pick(rng, [30, 100, 600]), int(rng.integers(2, 15)), decimal(rng, 0.2, 1)
    costs, height = [decimal(rng, 0.1, 3) for _ in range(3)], decimal(rng, 1, 40)
    at_one, ranges = (
        [1, 1, math.exp(rate)],
        [pick(rng, [[0, 50], [0, "inf"], [decimal(rng, 0, 1), 9]]) for _ in range(3)],
    )
    ranges[0] = [-50, 50]
    box = [tuple(map(float, ends)) for ends in ranges]
    value = linprog(list(map(float, costs)), [[-x for x in at_one]], [-float(height)], bounds=box).fun
    spec = program(
        dict(zip("abc", ranges)),
        {"t": [1, end]},
        [f"a + b*t^{power} + c*exp({rate}*t) >= {height}/t"],
        minimize=" + ".join(f"{cost}*{name}" for cost, name in zip(costs, "abc")),
    )
    return Known(spec, {"value": about(value, 1e-12 * (1 + abs(value)))})


@generator
def faint_pits(rng):
    """A slight logarithm has no bound on its curve, unless the curve lies outside the range."""
    size, square, is_inside = 10.0 ** -int(rng.integers(2, 9)), decimal(rng, 0.1, 0.9), rng.random() < 0.6
    inner = pick(rng, [f"x^2 - {square}", f"x*y - {square}", f"exp(x) - 1 - {square}"])
    ranges = dict.fromkeys("xy", [0 if is_inside else 1, 3])
    objective = f"(x - 2)^2 + (y - 2)^2 + 1 + {size}*log(abs({inner}))"
    spec = pick(
        rng,
        [
            program(ranges, {"t": [0, 1]}, ["x + y*t <= 9"], minimize=objective),
            {"problem": "decision", "theta": {"t": [0, 1]}, "rule": ranges, "risk": f"{objective} + t"},
        ],
    )
    return Known(spec, {"value": about(-math.inf)}, "unbounded") if is_inside else Known(spec)


@generator
def tight_lattice_points(rng):
    """Decimal coefficients, with every constraint tight at one point of the lattice; by listing it in rationals."""
    size, is_strict = int(rng.integers(1, 4)), rng.random() < 0.3
    names, tight = "abc"[:size], rng.integers(0, 5, size)
    rows = [[decimal(rng, -1.5, 1.5, 1) for _ in names] for _ in range(2)]
    limits = [sum(a * int(x) for a, x in zip(row, tight)) for row in rows]
    weights, centres, power = rng.integers(1, 8, size), rng.integers(-2, 7, size), int(rng.integers(1, 3))
    relations = [
        " + ".join(f"{a}*{name}" for a, name in zip(row, names)) + f" {'<' if is_strict else '<='} {limit} + 1 - t"
        for row, limit in zip(rows, limits)
    ]
    values = [
        int(weights @ (np.array(point) - centres) ** power)
        for point in product(range(5), repeat=size)
        if all(
            (total := sum(a * x for a, x in zip(row, point))) < limit or (total == limit and not is_strict)
            for row, limit in zip(rows, limits)
        )
    ]
    objective = " + ".join(f"{w}*({name} - {c})" + "^2" * (power == 2) for w, name, c in zip(weights, names, centres))
    spec = program(dict.fromkeys(names, {"integers": [0, 4]}), {"t": [0, 1]}, relations, minimize=objective)
    return Known(spec, {"value": about(min(values))}) if values else Known(spec, status="infeasible")


@generator
def sizes_in_any_units(rng):
    """The cheapest inputs that give an output under every load, with each input in units of its own."""
    first, second = (Fraction(10) ** int(rng.integers(-14, 15)) for _ in range(2))
    share, price, load = decimal(rng, 0.2, 0.8), decimal(rng, 0.3, 3), decimal(rng, 0.5, 9)
    output = f"(a/({first}))^({share}) * (b/({second}))^({1 - share})"
    relation = pick(rng, [f"{output} >= {load}*4*t*(1 - t)", f"{load}*4*t*(1 - t)/({output}) <= 1"])
    spec = {
        "problem": "semi-infinite",
        "variables": {"a": [0, pick(rng, ["inf", 1000 * first])], "b": pick(rng, [[0, "inf"], [second / 1000, "inf"]])},
        "region": {"t": [0, 1]},
        "minimize": f"a/({first}) + {price}*b/({second})",
        "subject_to": [relation],
    }
    return Known(spec, {"value": about(load / share**share * (price / (1 - share)) ** (1 - share))})


@generator
def heights_above_an_edge(rng):
    """A function of the height d above a curve, times one that rises along it to 1. At d = 1, d exp(-d) is 1/e."""
    scale, slope, end = units(rng)[0], decimal(rng, 0.1, 3), pick(rng, [10**9, "inf"])
    x, side = f"(x/({scale}))", pick(rng, [1, -1])
    curve = pick(rng, [f"{slope}*{x}", f"{slope}*{x}^2 + 1", f"sqrt({x})", f"{slope} - {x}"])
    d = f"(y - ({curve}))" if side > 0 else f"({curve} - y)"
    peak, most = pick(rng, [(f"{d}*exp(-{d})", 1 / math.e), (f"exp(-sqrt({d}))", 1), (f"1/(1 + {d})", 1)])
    function, most = f"{x}/(1 + {x})*{peak}", most * (1 if end == "inf" else end / (1 + end))
    spec = {"region": {"x": [0, end if end == "inf" else end * scale], "y": ["-inf", "inf"]}}
    spec["where"] = pick(rng, [f"{d} >= 0", f"y {'>=' if side > 0 else '<='} {curve}"])
    if rng.random() < 0.4:
        spec |= {"problem": "approximation", "function": function, "basis": {"terms": [1]}}
        return Known(spec, {"value": about(most / 2)})
    power = pick(rng, [1, 2])
    spec |= {"problem": "semi-infinite", "variables": {"a": [0, 9]}, "minimize": "a"}
    return Known(spec | {"subject_to": [f"a^{power} >= {function}"]}, {"value": about(most ** (1 / power))})


@generator
def ceilings_with_poles(rng):
    """The least of c*t^j + 1/t^k, which is infinite at one end of the region."""
    (scale, _), (height, _), c = units(rng), units(rng), decimal(rng, 0.3, 5)
    j, k = rng.integers(1, 5, 2).tolist()
    spec = {
        "problem": "semi-infinite",
        "variables": {"a": pick(rng, [[0, "inf"], LINE, [height / 2, 100 * height]])},
        "region": {"t": [0, scale * pick(rng, [3, 1000])]},
        "maximize": "a",
        "subject_to": [f"a <= {height}*({c}*(t/({scale}))^{j} + ({scale}/t)^{k})"],
    }
    best = (k / (c * j)) ** (1 / (j + k))
    return Known(spec, {"value": about(height * (c * best**j + best**-k))})


@generator
def peaks_at_curved_surfaces(rng):
    """A peak on an ellipsoid's skin, or a hair to one side of it. The skin is the region's edge, or a crease."""
    coordinates, box = ellipsoid(rng, int(rng.integers(2, 4)))
    point = [decimal(rng, 0.1, 1) * pick(rng, [-1, 1]) for _ in coordinates]
    radius = 1 + pick(rng, [-1, 1]) * 10.0 ** -rng.integers(1, 5)
    point = [Fraction(f"{radius * x / math.hypot(*point):.9f}") for x in point]
    radius, square = math.hypot(*point), " + ".join(f"{u}^2" for u in coordinates)
    slope = " + ".join(f"{x}*{u}" for x, u in zip(point, coordinates))
    height, more, best = pick(
        rng,
        [
            (f"2*({slope}) - ({square})", {"where": f"{square} <= 1"}, radius**2 - max(radius - 1, 0) ** 2),
            (f"2*({slope}) - ({square})", {"where": f"{square} >= 1"}, radius**2 - min(radius - 1, 0) ** 2),
            (f"2*({slope}) - abs({square} - 1)", {}, radius**2 + 1 - min(radius - 1, 0) ** 2),
        ],
    )
    spec = program({"top": LINE}, box, [f"top >= {height}"], minimize="top", **more)
    return Known(spec, {"value": about(best, 1e-11)})


@generator
def homogeneous_constraints(rng):
    """Each reads 0 >= 0 at the origin, whatever the variable is."""
    scale, p, q = units(rng)[0], decimal(rng, 0.1, 3), decimal(rng, 0.1, 3)
    relation, low, least = pick(
        rng,
        [
            (f"a*(x + y) >= {p}*x + {q}*y", 0, max(p, q)),
            (f"a*({p}*x^2 + {q}*y^2) >= 2*x*y", -scale, (p * q) ** -0.5),
            (f"a*sqrt(x^2 + y^2) >= {p}*abs(x) + {q}*abs(y)", -scale, math.hypot(p, q)),
        ],
    )
    spec = program({"a": LINE}, dict.fromkeys("xy", [low, scale]), [relation], minimize="a")
    return Known(spec, {"value": about(least)})
