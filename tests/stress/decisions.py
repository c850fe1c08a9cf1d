"""Dose designs, sampling plans and general decisions."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
from scipy import stats
from scipy.optimize import linprog, minimize_scalar

from stress.known import (
    Known,
    about,
    decimal,
    generator,
    landscape,
    moments_of_a_draw,
    pick,
    shuffled,
    units,
    worst_by_lp,
)

# (the variance of mu, that of beta, most doses) -> the limit of Noubiap and Seidel's Table 2, within 3e-9
BALANCED = {(1, 1, 4): -0.040274272, (5, 5, 6): -0.018231742, (1, 10, 12): -0.0132109235, (10, 10, 10): -0.0075162640}


def information(doses, shares, mu, beta):
    z = beta[:, None] * (doses - mu[:, None])
    w = shares / (2 + 2 * np.cosh(z))
    return np.array([[beta**2 * w.sum(1), -(w * z).sum(1)], [-(w * z).sum(1), (w * z * z).sum(1) / beta**2]]).transpose(
        2, 0, 1
    )


@generator
def doses_in_other_units(rng):
    scale, centre = units(rng)
    (spread, wobble, most), value = pick(rng, list(BALANCED.items()))
    moments = {
        "E(mu)": centre,
        "E(beta)": 1 / scale,
        "Var(mu)": [0, spread * scale**2 / 10],
        "Var(beta)": [0, wobble / scale**2 / 10],
    }
    moments |= pick(rng, [{}, {f"E(abs(mu - {centre}))": [0, 5 * scale]}])
    spec = {"problem": "logistic-design", "moments": shuffled(rng, moments), "risk": {"criterion": "D"}}
    return Known(spec | {"rule": {"family": "balanced", "max_doses": most}}, {"value": about(value, 3e-9)})


@generator
def doses_for_few_curves(rng):
    """With a few values of theta and no moments, the worst case is a plain maximum, and every spacing can be tried."""
    scale, centre = units(rng)
    mus, betas = [decimal(rng, -2, 2) for _ in range(2)], [decimal(rng, 0.3, 3) for _ in range(2)]
    mu, beta = np.array(list(product(mus, betas)), float).T
    is_d, most = rng.random() < 0.5, int(rng.integers(2, 6))

    def worst(spacing, count):
        matrices = information(spacing * (np.arange(count) - (count - 1) / 2), 1 / count, mu, beta)
        determinants = np.linalg.det(matrices)
        return (-determinants if is_d else matrices[:, 1, 1] / np.maximum(determinants, 1e-300)).max()

    grid, best = np.geomspace(1e-2, 15, 400), math.inf
    for count in range(2, most + 1):
        values = np.array([worst(spacing, count) for spacing in grid])
        for i in np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:])):
            best = min(
                best,
                minimize_scalar(
                    worst, tuple(grid[i : i + 3]) if values[i + 1] < values[i] else None, args=(count,), tol=1e-13
                ).fun,
            )
    theta = {"mu": {"values": [centre + scale * x for x in mus]}, "beta": {"values": [x / scale for x in betas]}}
    spec = {"problem": "logistic-design", "theta": theta, "risk": {"criterion": "D" if is_d else {"c": [1 / scale, 0]}}}
    truth = {"value": about(best, 1e-9 * abs(best))} if best < math.inf and (is_d or any(mus)) else {}
    return Known(spec | {"rule": {"family": "balanced", "max_doses": most, "center": centre}}, truth)


@generator
def given_doses_on_a_rectangle(rng):
    doses, counts = sorted({decimal(rng, -3, 3) for _ in range(4)} | {Fraction(-1), Fraction(2)}), None
    counts = [int(count) for count in rng.integers(1, 6, len(doses))]
    half, low, high = decimal(rng, 0.2, 2), decimal(rng, 0.2, 0.9), decimal(rng, 1.1, 3)
    mu, beta = (
        axis.ravel()
        for axis in np.meshgrid(np.linspace(-float(half), float(half), 61), np.linspace(float(low), float(high), 61))
    )
    risks = -np.linalg.det(information(np.array(doses, float), np.array(counts) / sum(counts), mu, beta))
    inner = worst_by_lp(risks, [mu, beta, mu**2], [(0, 0), (1, 1), (0, half**2 / 3)])
    spec = {
        "problem": "logistic-design",
        "theta": {"mu": [-half, half], "beta": [low, high]},
        "risk": {"criterion": "D"},
    }
    spec |= {
        "moments": {"E(mu)": 0, "E(beta)": 1, "Var(mu)": [0, half**2 / 3]},
        "given": {"doses": doses, "counts": counts},
    }
    return Known(spec, {"value": (inner - 1e-10, inner + 3e-4)})


@generator
def doses_for_steep_curves(rng):
    """The risk has a peak in each gap between doses. It is worst for the steepest curve, where a fine grid finds it."""
    count, contrast = int(rng.integers(4, 25)), pick(rng, [None, [1, 0], [0, 1]])
    doses = [10 * index + decimal(rng, -1, 1, 1) * int(rng.integers(2)) for index in range(count)]
    slope, ends = decimal(rng, 0.7, 1.3), [doses[0] - decimal(rng, -1, 1), doses[-1] + decimal(rng, -1, 1)]
    mu = np.linspace(*map(float, ends), 3000 * count)
    (a, b), (_, c) = information(np.array(doses, float), 1 / count, mu, np.full(len(mu), float(slope))).transpose(
        1, 2, 0
    )
    value = (b * b - a * c if contrast is None else (c if contrast[0] else a) / (a * c - b * b)).max()
    spec = {"problem": "logistic-design", "theta": {"mu": ends, "beta": [slope * Fraction(9, 10), slope]}}
    spec |= {
        "risk": {"criterion": {"c": contrast} if contrast else "D"},
        "given": {"doses": doses, "counts": [1] * count},
    }
    return Known(spec, {"value": (value - 1e-9 * abs(value), value + 2e-5 * abs(value))})


@generator
def rules_among_many_valleys(rng):
    """The landscape is 0 at one point alone, and the rest of the risk has a mean of 1 for every rule."""
    formula, box = landscape(rng)
    spec = {"problem": "decision", "theta": {"t": [-1, 1]}, "moments": {"E(t)": 0}, "rule": box}
    return Known(spec | {"risk": f"{formula} + 1 + t*a"}, {"value": about(1)})


@generator
def plans_by_brute_force(rng):
    """Every plan, with a full LP each."""
    model, lot = pick(rng, ["binomial", "hypergeometric", "poisson"]), int(rng.integers(10, 40))
    points = [Fraction(int(k), lot) for k in np.unique([0, 1, *rng.integers(0, lot + 1, 7)])]
    moments, rows, ends = moments_of_a_draw(rng, "p", points, most=2)
    p, even, cost, most = (
        np.array(points, float),
        decimal(rng, 0.1, 0.6),
        decimal(rng, 0.0005, 0.01, 4),
        int(rng.integers(2, 9)),
    )
    risk = {"model": model, "break_even": even, "item_cost": cost} | (
        {"lot_size": lot} if model == "hypergeometric" else {}
    )
    accept, reject = np.maximum(p - float(even), 0), np.maximum(float(even) - p, 0)
    if rng.random() < 0.3:
        risk = {key: value for key, value in risk.items() if key != "break_even"} | {
            "accept_loss": "abs(sin(7*p))",
            "reject_loss": "0.5",
        }
        accept, reject = np.abs(np.sin(7 * p)), 0.5 + 0 * p
    laws = {
        "binomial": lambda n: stats.binom(n, p),
        "poisson": lambda n: stats.poisson(n * p),
        "hypergeometric": lambda n: stats.hypergeom(lot, np.rint(p * lot).astype(int), n),
    }
    risks = [accept, reject]
    for n in range(1, most + 1):
        chances = (np.nan_to_num(laws[model](n).cdf(c), nan=1.0) for c in range(n + 4 * (model == "poisson")))
        risks += [float(cost) * n + chance * accept + (1 - chance) * reject for chance in chances]
    best = min(worst_by_lp(values, rows, ends) for values in risks)
    spec = {
        "problem": "sampling-plan",
        "risk": risk,
        "theta": {"p": {"values": points}},
        "moments": moments,
        "rule": {"max_n": most},
    }
    return Known(spec, {"value": about(best, 1e-9)})


@generator
def plans_in_other_money(rng):
    """Known plans, with the costs in other units and a fixed charge."""
    scale, charge = units(rng, shifted=False)[0], pick(rng, [0, 1, -1]) * Fraction(1, 100)
    model, moments, value = pick(
        rng,
        [
            ("binomial", {}, 0.0098132428),
            ("binomial", {"E(p)": "4%", "SD(p)": [0, "3%"]}, 0.0082359303),
            ("normal-known-sigma", {}, 0.0059059066),
            ("normal-unknown-sigma", {"like": {"normal": ["norm_ppf(0.045)", "sqrt(0.03)"], "order": 2}}, 0.0071555007),
        ],
    )
    losses = {
        "accept_loss": f"{scale}*(max(0, p - 0.05) + {charge})",
        "reject_loss": f"{scale}*(max(0, 0.05 - p) + {charge})",
    }
    spec = {
        "problem": "sampling-plan",
        "risk": {"model": model, "sampling_cost": f"{scale}*n/10000", **losses},
        "moments": moments,
    }
    return Known(spec, {"value": about(scale * (Fraction(value) + charge), 2e-9 * scale)})


@generator
def newsvendors(rng):
    """Scarf's closed form."""
    scale, money = units(rng)[0], units(rng)[0]
    cost, margin, spread = decimal(rng, 0.5, 5), decimal(rng, 0.5, 9), decimal(rng, 0.05, 1.5)
    value = min(0.0, -margin + spread * math.sqrt(cost * margin)) * scale * money
    spec = {"problem": "decision", "theta": {"d": [0, "inf"]}, "moments": {"E(d)": scale, "SD(d)": spread * scale}}
    spec |= {
        "rule": {"q": [0, pick(rng, [20 * scale, "inf"])]},
        "risk": f"{cost * money}*q - {(cost + margin) * money}*min(q, d)",
    }
    return Known(spec, {"value": about(value, 1e-14 * scale * money)})


@generator
def linear_estimates(rng):
    """a + b X for a mean with known prior mean and variance v, where X has variance s: the risk is v s / (v + s)."""
    scale, centre = units(rng)
    noise, reach = decimal(rng, 0.1, 5), pick(rng, [["-inf", "inf"], [-1000 * scale, 1000 * scale]])
    spec = {
        "problem": "decision",
        "theta": {"t": ["-inf", "inf"]},
        "moments": {"E(t)": centre, "Var(t)": [0, scale**2]},
    }
    spec |= {"rule": {"a": reach, "b": [-2, 2]}, "risk": f"(a + (b - 1)*(t - {centre}))^2 + b^2*{noise * scale**2}"}
    return Known(spec, {"value": about(noise / (1 + noise) * scale**2)})


@generator
def centres_of_boxes(rng):
    """The point whose farthest corner is nearest, in a smooth or a kinked distance."""
    scale, shift = units(rng)
    halves = [decimal(rng, 0.2, 3) for _ in range(int(rng.integers(1, 4)))]
    is_smooth, names = rng.random() < 0.5, "xyz"[: len(halves)]
    terms = [f"(d{name} - {name})^2" if is_smooth else f"abs(d{name} - {name})" for name in names]
    spec = {
        "problem": "decision",
        "theta": {name: [shift - h * scale, shift + h * scale] for name, h in zip(names, halves)},
    }
    spec |= {"rule": {f"d{name}": [shift - 5 * scale, shift + 9 * scale] for name in names}, "risk": " + ".join(terms)}
    return Known(spec, {"value": about(sum((h * scale) ** (1 + is_smooth) for h in halves))})


@generator
def narrow_valleys(rng):
    """A well so narrow that the rest of the risk is nearly level across it, and deep enough to be the best place."""
    (scale, shift), names = units(rng), "abcd"[: int(rng.integers(2, 5))]
    places, width = [decimal(rng, 0.02, 0.98) for _ in names], 10.0 ** -int(rng.integers(3, 6))
    let = {f"u{name}": f"({name} - {shift})/({scale})" for name in names}
    offsets = [f"(u{name} - {place})/{width}" for name, place in zip(names, places)]
    square = " + ".join(f"({offset})^2" for offset in offsets)
    cone = f"max(0, 1 - {' - '.join(f'abs({offset})' for offset in offsets)})"
    well = pick(rng, [f"exp(-({square}))", f"1/(1 + {square})", cone])
    bowl = " + ".join(["(ua - t)^2", *(f"(u{name} - 0.5)^2" for name in names[1:])])
    at_well = float(max(places[0], 1 - places[0]) ** 2 + sum((place - 0.5) ** 2 for place in places[1:])) - 2
    spec = {"problem": "decision", "theta": {"t": [0, 1]}, "rule": {name: [shift, shift + scale] for name in names}}
    return Known(spec | {"let": let, "risk": f"{bowl} - 2*{well}"}, {"value": (at_well - 2 * width**2, at_well + 1e-9)})


@generator
def decisions_by_brute_force(rng):
    points = [Fraction(int(k), 2) for k in np.unique(rng.integers(-8, 9, 8))]
    moments, rows, ends = moments_of_a_draw(rng, "t", points, most=2)
    a, b, t = decimal(rng, 0.2, 3), decimal(rng, -2, 2), np.array(points, float)
    risks = (
        np.abs(i - t) * (1 + j % 2) + np.sin(float(a) * j * t + float(b)) + 0.1 * j
        for i in range(-3, 4)
        for j in range(5)
    )
    spec = {
        "problem": "decision",
        "theta": {"t": {"values": points}},
        "moments": moments,
        "rule": {"i": {"integers": [-3, 3]}, "j": {"integers": [0, 4]}},
    }
    spec["risk"] = f"abs(i - t)*(1 + j - 2*floor(j/2)) + sin({a}*j*t + {b}) + j/10"
    return Known(spec, {"value": about(min(worst_by_lp(values, rows, ends) for values in risks), 1e-8)})


@generator
def intervals_that_cover(rng):
    """A loss of 1 outside d +- w: Chebyshev's inequality, best with d at the mean."""
    scale, centre = units(rng)
    width = decimal(rng, 1.2, 5)
    spec = {
        "problem": "decision",
        "theta": {"t": ["-inf", "inf"]},
        "moments": {"E(t)": centre, "Var(t)": [0, scale**2]},
    }
    spec |= {"rule": {"d": [centre - 3 * scale, centre + 7 * scale]}, "risk": f"abs(t - d) > {width * scale}"}
    return Known(spec, {"value": about(1 / width**2)})


@generator
def thresholds_that_move(rng):
    """A price, a capacity or a tolerance against a mean and a deviation, by Cantelli's or Chebyshev's inequality."""
    scale, mean, cost = units(rng)[0], decimal(rng, 2, 9), decimal(rng, 0.02, 0.3)
    x, m, k = f"x/({scale})", float(mean), float(cost)
    risk, names, worst = pick(
        rng,
        [
            (f"-q*({x} >= q)", "q", lambda d: -(m - d) * d**2 / (1 + d**2) if d < m else 0.0),
            (f"{cost}*q + ({x} > q)", "q", lambda d: k * (m + d) + 1 / (1 + d**2)),
            (f"{cost}*h + (abs({x} - q) > h)", "qh", lambda d: k * d + min(1 / d**2, 1)),
        ],
    )
    grid = np.linspace(0.01, 10, 1000)
    near = grid[np.argmin([worst(d) for d in grid])]
    least = minimize_scalar(worst, bounds=(near - 0.01, near + 0.01), options={"xatol": 1e-10}).fun
    spec = {"problem": "decision", "theta": {"x": ["-inf", "inf"]}, "risk": risk}
    spec |= {
        "moments": {"E(x)": mean * scale, "SD(x)": scale},
        "rule": dict.fromkeys(names, [0, pick(rng, [30, "inf"])]),
    }
    return Known(spec, {"value": about(min(least, 1), 1e-9)})


@generator
def markdowns_on_a_grid(rng):
    """Two prices, each of which is best at a value that the buyer can have."""
    scale, share = units(rng)[0], decimal(rng, 0.4, 0.9)
    points = [Fraction(int(k), 4) for k in np.unique(rng.integers(1, 60, 14))]
    (moments, rows, ends), x = moments_of_a_draw(rng, "x", points), np.array(points, float)
    risks = (-np.where(x >= a, a, float(share) * b * (x >= b)) for a in x for b in x[x <= a])
    spec = {"problem": "decision", "theta": {"x": {"values": points}}, "moments": moments}
    spec |= {"rule": dict.fromkeys("ab", [0, 20 * scale])}
    spec["risk"] = f"-if(x*{scale} >= a, a, if(x*{scale} >= b, {share}*b, 0))/({scale})"
    return Known(spec, {"value": about(min(worst_by_lp(values, rows, ends) for values in risks), 1e-8)})


@generator
def kinked_rules(rng):
    """Least absolute deviations in the worse of a few states, which a (mixed-integer) LP solves."""
    size, states = int(rng.integers(2, 9)), int(rng.integers(1, 4))
    rows, whole = rng.integers(-4, 5, (size + 4, size)), rng.random(size) < pick(rng, [0, 0, 0.4])
    levels, drifts = rng.integers(-9, 10, (2, size + 4))
    count = len(rows) * states
    targets = np.concatenate([levels + state * drifts / 4 for state in range(states)])
    deviations = np.hstack([np.tile(rows, (states, 1)), np.zeros((count, 1))])
    sums = np.hstack([np.zeros((states, size)), -np.ones((states, 1)), np.kron(np.eye(states), np.ones(len(rows)))])
    table = np.vstack([np.hstack([deviations, -np.eye(count)]), np.hstack([-deviations, -np.eye(count)]), sums])
    box = [(-20, 20)] * size + [(0, None)] * (count + 1)
    found = linprog(
        np.eye(size + 1 + count)[size],
        table,
        [*targets, *-targets, *[0] * states],
        bounds=box,
        integrality=[*whole, *[0] * (count + 1)],
        options={"mip_rel_gap": 0},
    )
    terms = [
        " + ".join(f"{a}*d{j}" for j, a in enumerate(row)) + f" - {level} - t*{drift}/4"
        for row, level, drift in zip(rows, levels, drifts)
    ]
    rule = {f"d{j}": {"integers": [-20, 20]} if whole[j] else [-20, 20] for j in range(size)}
    spec = {
        "problem": "decision",
        "theta": {"t": {"integers": [0, states - 1]}},
        "rule": rule,
        "risk": " + ".join(f"abs({term})" for term in terms),
    }
    return Known(spec, {"value": about(found.fun, 2e-6)})


@generator
def randomized_plans(rng):
    """Between two accept numbers the risk is linear in the randomization, so each such stretch is a matrix game."""
    points = sorted({decimal(rng, 0, 0.2, 3) for _ in range(5)} | {Fraction(1, 4)})
    p, even, cost = np.array(points, float), decimal(rng, 0.01, 0.15), decimal(rng, 0.0002, 0.01, 4)
    model, ratio = pick(rng, ["binomial", "poisson"]), int(rng.integers(1, 6))
    accept, reject = ratio * (p > float(even)), 1.0 * (p <= float(even))

    def game(first, second):
        return linprog(
            [0, 1], np.column_stack([second - first, -np.ones(len(p))]), -first, bounds=[(0, 1), (0, None)]
        ).fun

    best = math.inf
    for n in range(9):
        law = stats.binom(n, p) if model == "binomial" else stats.poisson(n * p)
        chances = [0 * p, *(law.cdf(c) for c in range(n + 12))]
        risks = [float(cost) * n + chance * accept + (1 - chance) * reject for chance in chances]
        best = min(best, *map(game, risks[: n + 1 + 8 * (model == "poisson")], risks[1:]), risks[-1].max())
    losses = {"accept_loss": f"{ratio}*(p > {even})", "reject_loss": f"p <= {even}", "sampling_cost": f"{cost}*n"}
    spec = {"problem": "sampling-plan", "risk": {"model": model} | losses, "theta": {"p": {"values": points}}}
    return Known(spec | {"rule": {"max_n": 8, "randomized": True}}, {"value": about(best, 1e-8)})


@generator
def price_breaks(rng):
    """Scarf's worst sales are concave in the order, so each stretch between two breaks has one best order."""
    (scale, _), sd, step = (
        units(rng),
        int(rng.integers(10, 40)),
        Fraction(int(rng.integers(90, 450)), pick(rng, [3, 4])),
    )

    def loss(q, price, fixed):
        sales = (q + 100 - math.hypot(q - 100, sd)) / 2 if q > (1e4 + sd * sd) / 200 else q * 1e4 / (1e4 + sd * sd)
        return price * q + fixed - 5 * sales

    if rng.random() < 0.5:
        costs, stretches = f"if(q >= {step * scale}, 2, 3)*q", [(0, step, 3, 0), (step, 400, 2, 0)]
    else:
        costs, stretches = f"2*q + {40 * scale}*(q > {step * scale})", [(0, step, 2, 0), (step, 400, 2, 40)]
    best = math.inf
    for low, high, *terms in stretches:
        inner = minimize_scalar(loss, bounds=(float(low), float(high)), args=tuple(terms), options={"xatol": 1e-10})
        best = min(best, inner.fun, loss(float(low), *terms), loss(float(high), *terms))
    spec = {"problem": "decision", "theta": {"x": [0, "inf"]}, "moments": {"E(x)": 100 * scale, "SD(x)": sd * scale}}
    spec |= {"rule": {"q": [0, 400 * scale]}, "risk": f"{costs} - 5*min(q, x)"}
    return Known(spec, {"value": about(best * scale, 1e-9 * scale)})
