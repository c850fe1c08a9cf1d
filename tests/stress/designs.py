"""Optimal designs."""

import math
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import linprog, minimize
from scipy.special import digamma
from scipy.stats import poisson

from stress.known import Known, about, decimal, ellipsoid, generator, pick, units


def design(model, criterion, **more):
    return {"problem": "optimal-design", "model": model, "criterion": criterion} | more


@generator
def polynomial_regression(rng):
    """D: equal weights at Lobatto's nodes. The top coefficient alone: Chebyshev's, with variance 4^(degree - 1)."""
    scale, centre = units(rng)
    degree, region = int(rng.integers(1, 8)), None
    region = {"x": [centre - scale, centre + scale]}
    if rng.random() < 0.5:
        nodes = np.concatenate([[-1], legendre.Legendre.basis(degree).deriv().roots(), [1]])
        value = (
            (degree + 1) * math.log(degree + 1)
            - 2 * np.linalg.slogdet(np.vander(nodes))[1]
            - degree * (degree + 1) * math.log(scale)
        )
        return Known(design({"polynomial": degree}, "D", region=region), {"value": about(value, 1e-11)})
    variance, is_logarithm = 4 ** (degree - 1) / scale ** (2 * degree), rng.random() < 0.5
    criterion = {"Ds": [f"x^{degree}"]} if is_logarithm else {"c": [0] * degree + [1]}
    return Known(
        design({"polynomial": degree}, criterion, region=region),
        {"value": about(math.log(variance) if is_logarithm else variance, 1e-13 * is_logarithm)},
    )


@generator
def nonlinear_models(rng):
    """Two-point D-optimal designs in closed form."""
    scale, height = units(rng)[0], units(rng)[0]
    half, end = decimal(rng, 0.05, 3) * scale, decimal(rng, 4, 50) * scale
    x = half * end / (2 * half + end)
    logistic_z = 1.5434046384182085  # z tanh(z / 2) = 1
    mean, family, low, determinant = pick(
        rng,
        [
            (
                "a*x/(b + x)",
                "normal",
                0,
                (height * x * end * (end - x) / ((half + x) ** 2 * (half + end) ** 2)) ** 2 / 4,
            ),
            ("a*exp(-x/b)", "normal", 0, (height / half / math.e) ** 2 / 4),
            (
                f"1/(1 + exp(-(x/b - a/({height}))))",
                "binomial",
                -end,
                (logistic_z / (2 + 2 * math.cosh(logistic_z)) / half / height) ** 2,
            ),
        ],
    )
    region = {"x": [low, end] if "(b + x)" in mean else pick(rng, [[3 * low, 3 * end], ["-inf" if low else 0, "inf"]])}
    spec = design({"mean": mean, "family": family}, "D", region=region, theta={"a": height, "b": half})
    return Known(spec, {"value": about(-math.log(determinant), 1e-12)})


def candidates(rng):
    count, size = int(rng.integers(8, 200)), int(rng.integers(2, 6))
    table = np.round(rng.standard_normal((count, size)), 2)
    names = [f"x{index}" for index in range(size)]
    return table, {"candidates": {"columns": names, "rows": table.tolist()}}, {"terms": names}


@generator
def random_candidates(rng):
    """A plain multiplicative iteration brackets the optimum by the equivalence theorem."""
    table, region, model = candidates(rng)
    power, weights = pick(rng, [0, 1, 1, 2, 0.5]), np.full(len(table), 1 / len(table))
    for _ in range(3000):
        sizes, axes = np.linalg.eigh(table.T * weights @ table)
        sensitivity = (table @ axes) ** 2 @ sizes ** -(power + 1.0)
        previous, weights = weights, weights * sensitivity ** (1 / (1 + power))
        weights /= weights.sum()
    ratio = sensitivity.max() / (previous @ sensitivity)
    value = (sizes**-power).sum() if power else -np.log(sizes).sum()
    lower = value / ratio**power if power else value - len(sizes) * math.log(ratio)
    return Known(
        design(model, {0: "D", 1: "A"}.get(power, {"phi": power}), **region), {"value": (lower - 1e-11, value + 1e-11)}
    )


@generator
def elfving(rng):
    """The c-optimal variance is the square of an LP's value; the optimum is often singular."""
    table, region, model = candidates(rng)
    c = (
        pick(rng, [table[0], table[0] + table[1], np.eye(table.shape[1])[0], rng.integers(1, 5, table.shape[1])]).round(
            2
        )
        + 0.0
    )
    value = linprog(np.ones(2 * len(table)), A_eq=np.hstack([table.T, -table.T]), b_eq=c).fun ** 2
    return Known(design(model, {"c": c.tolist()}, **region), {"value": about(value, 1e-8 * value)})


@generator
def repeated_eigenvalues(rng):
    """A first-order model on a cube can reach M = I, and on a ball M = diag(1, I / factors)."""
    count, is_ball = int(rng.integers(1, 4)), rng.random() < 0.4
    names = [f"x{index}" for index in range(count)]
    region = {
        "region": {name: [-1, 1] if is_ball else pick(rng, [[-1, 1], {"grid": [-1, 1], "points": 9}]) for name in names}
    }
    region |= {"where": " + ".join(f"{name}^2" for name in names) + " <= 1"} if is_ball else {}
    spread = count if is_ball else 1
    second = Fraction(1, count + 2) if is_ball else Fraction(1, 3)
    values = {"E": spread, "A": 1 + count * spread, "D": count * math.log(spread), "I": 1 + count * spread * second}
    criterion = pick(
        rng, list(values) if all(isinstance(axis, list) for axis in region["region"].values()) else ["E", "A", "D"]
    )
    return Known(design({"polynomial": 1}, criterion, **region), {"value": about(values[criterion], 1e-14)})


@generator
def uncertain_rates(rng):
    """exp(-b x) has the information x^2 exp(-2 b x). For these priors one point is best, at 1 / E(b)."""
    scale, width = units(rng)[0], decimal(rng, 0.05, 0.5)
    low, high = (1 - width) * scale, (1 + width) * scale
    knowledge, rate = pick(
        rng,
        [
            ({"prior": {"b": {"uniform": [low, high]}}}, scale),
            ({"prior": {"b": {"values": [low, high], "weights": [1, 3]}}}, (low + 3 * high) / 4),
            ({"theta": {"b": [low, high]}}, high),
            ({"theta": {"b": [low, high]}, "moments": {"E(b)": scale}}, scale),
        ],
    )
    spec = design({"mean": "exp(-b*x)"}, "D", region={"x": [0, 8 / scale]}, **knowledge)
    return Known(spec, {"value": about(2 + 2 * math.log(rate), 1e-13)})


@generator
def priors_from_zero(rng):
    """Michaelis-Menten under A. A slight weight near 0 pays for the least Km, so three points beat the best two."""
    scale, end = units(rng)[0], decimal(rng, 1.5, 12)
    logs = np.linspace(-30, 0, 61)[:-1, None] + (legendre.leggauss(8)[0] + 1) / 4
    half, shares = np.exp(logs).reshape(-1, 1), (np.exp(logs) * legendre.leggauss(8)[1] / 4).ravel()

    def criterion(y):
        x, weights = np.append(np.exp(y[:2]), float(end)), np.exp(np.append(y[2:], 0))
        first, second = x / (half + x), x / (half + x) ** 2
        pairs = (first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]) ** 2 / 2
        return shares @ ((1e4 * first**2 + second**2) @ weights / (pairs @ weights @ weights)) * weights.sum()

    rival = min(minimize(criterion, [near, -1, -9, 1], method="Nelder-Mead").fun for near in (-5, -7))
    knowledge = {"theta": {"a": scale / 100}, "prior": {"b": {"uniform": [0, scale]}}}
    spec = design({"mean": "a*x/(b + x)"}, "A", region={"x": [0, end * scale]}, **knowledge)
    return Known(spec, {"value": (rival * (1 - 1e-4), rival * (1 + 1e-11))})


@generator
def two_saturating_factors(rng):
    """In an additive model the product of the factors' own designs is best. Each has its ends and one point between."""
    region, theta, value = {}, {"e": 0}, 0.0
    for name in "xy":
        half = decimal(rng, 0.3, 9) * units(rng)[0]
        region[name], theta = [0, half * round(10 ** rng.uniform(0.5, 4))], theta | {f"a{name}": 1, f"b{name}": half}
        share = np.array([0, 0.5, 1]) * float(region[name][1] / (half + region[name][1]))
        value -= np.linalg.slogdet(np.cov([share, share * (1 - share)], bias=True))[1] - 2 * math.log(half)
    spec = design({"mean": "e + ax*x/(bx + x) + ay*y/(by + y)"}, "D", theta=theta, region=region)
    return Known(spec, {"value": about(value, 1e-11)})


@generator
def averaged_steps(rng):
    """With a free level on each stretch, the I criterion is the squared sum of the roots of their shares."""
    scale, centre = units(rng)
    cuts = sorted({decimal(rng, 0.01, 0.99) for _ in range(rng.integers(1, 4))})
    terms = [1, *(f"x > {centre + scale * cut}" for cut in cuts)]
    spec = design({"terms": terms}, "I", region={"x": [centre, centre + scale]})
    return Known(spec, {"value": about(np.sqrt(np.diff(np.array([0, *cuts, 1], float))).sum() ** 2, 1e-9)})


@generator
def many_factors(rng):
    """Poisson regression: the origin, and on each axis the point at which the mean has fallen by e^2."""
    slopes, (scale, _) = [decimal(rng, 0.3, 3) for _ in range(pick(rng, [2, 2, 2, 3, 3, 4, 5, 6]))], units(rng)
    names, size = [f"x{i}" for i in range(len(slopes))], len(slopes) + 1
    widths = [10 * scale, 30 * scale, 100 * scale, 1000 * scale, *[10_000 * scale, "inf", "inf"] * (size <= 4)]
    mean = "exp(b + " + " + ".join(f"b{name}*{name}" for name in names) + ")"
    theta = {"b": 0} | {f"b{name}": -slope / scale for name, slope in zip(names, slopes)}
    truth = size * math.log(size) - sum(2 * math.log(2 * scale / slope) - 2 for slope in slopes)
    region = {name: [0, pick(rng, widths)] for name in names}
    spec = design({"mean": mean, "family": "poisson"}, "D", theta=theta, region=region)
    return Known(spec, {"value": about(truth, 1e-11)})


@generator
def quadratics_on_ellipsoids(rng):
    """Kiefer's design for a ball: the centre has the weight of one parameter, and the rest is spread over the skin."""
    coordinates, box = ellipsoid(rng, count := pick(rng, [2, 2, 3]))
    terms = [1, *coordinates, *(f"{u}*{v}" for u, v in combinations_with_replacement(coordinates, 2))]
    second = (1 - 1 / len(terms)) / count
    mixed = second / (count + 2)
    squares = (2 * mixed) ** (count - 1) * (second - count * second**2)
    determinant = second**count * mixed ** math.comb(count, 2) * squares
    spec = design({"terms": terms}, "D", region=box, where=" + ".join(f"{u}^2" for u in coordinates) + " <= 1")
    return Known(spec, {"value": about(-math.log(determinant), 1e-10)})


@generator
def amplitudes_through_zero(rng):
    """For a decay's amplitude a, the D criterion is 2 + log 4 - 2 log |a| at best."""
    (scale, pole), shift = units(rng), decimal(rng, 0.1, 6.5)
    model, rest = {"mean": f"(a - {pole})/({scale})*exp(-k*x)"}, {"region": {"x": [0, 10]}}
    if rng.random() < 0.3:
        theta = {"a": [pole - shift * scale, pole + 3 * scale], "k": pick(rng, [1, [1, 2]])}
        return Known(design(model, "D", theta=theta, **rest), status="unbounded")
    half, terms = float(shift) ** 2 / 2, np.arange(200)
    mean_log = math.log(2) + poisson.pmf(terms, half) @ digamma(terms + 0.5)  # of a noncentral chi-square
    spec = design(model, "D", theta={"k": 1}, prior={"a": {"normal": [pole + shift * scale, scale]}}, **rest)
    return Known(spec, {"value": about(2 + math.log(4) - mean_log + 2 * math.log(scale), 1e-12)})


@generator
def amplitudes_of_two_parameters(rng):
    """The same with an amplitude a - c. If both are normal, so is that."""
    (scale, centre), shift, listed = units(rng), decimal(rng, 0, 6.5), rng.random() < 0.3
    model, rest = {"mean": f"c + (a - c)/({scale})*exp(-k*x)"}, {"region": {"x": {"values": [0, 1, 1000]}}}
    spread = 3 * scale if listed else 5 * scale
    other = {"values": [centre, centre - 9 * spread], "weights": [1, 3]} if listed else {"normal": [centre, 4 * scale]}
    rest |= {"theta": {"k": 1}, "prior": {"a": {"normal": [centre + shift * spread, 3 * scale]}, "c": other}}
    terms, shifts = np.arange(400), {float(shift): 0.25, float(shift) + 9: 0.75} if listed else {float(shift): 1}
    mean_log = math.log(2) + sum(w * poisson.pmf(terms, s**2 / 2) @ digamma(terms + 0.5) for s, w in shifts.items())
    value = 2 + math.log(27) - mean_log + 4 * math.log(scale) - 2 * math.log(spread)
    return Known(design(model, "D", **rest), {"value": about(value, 1e-11)})


@generator
def averages_over_cut_regions(rng):
    """For the one term x, the I criterion is the mean of x^2 over its greatest value."""
    scale, a, b, r = units(rng)[0], decimal(rng, 0.3, 0.7), decimal(rng, 0.3, 0.7), decimal(rng, 0.01, 0.25)
    x, hole, square = f"(x/({scale}))", math.pi * r**2, {"y": [0, 1]}
    where, other, value = pick(
        rng,
        [
            (f"({x} - {a})^2 + (y - {b})^2 >= {r**2}", square, (1 / 3 - hole * (a**2 + r**2 / 4)) / (1 - hole)),
            (f"{x} <= {a} or y <= {b}", square, (b + (1 - b) * a**3) / 3 / (b + (1 - b) * a)),
            (f"{x}*y <= {a}", square, (a / 2 - a**3 / 6) / (a - a * math.log(a))),
            (f"{x}*y <= {a}", {"y": {"values": [1, 2]}}, 1 / 4),
            (f"{x} <= {a} or y == 1", {"y": {"integers": [1, 3]}}, (1 + 2 * a**3) / 3 / (1 + 2 * a)),
            (f"{x} + y + s*{a} <= 1", square | {"s": {"values": [0, 1]}}, (1 + (1 - a) ** 4) / 6 / (1 + (1 - a) ** 2)),
        ],
    )
    spec = design({"terms": ["x"]}, "I", region={"x": [0, scale]} | other, where=where)
    return Known(spec, {"value": about(value, 1e-13)})
