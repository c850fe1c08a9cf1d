"""Moment bounds."""

import math
from fractions import Fraction

import numpy as np
from numpy.polynomial import legendre

from stress.known import Known, about, decimal, generator, moments_of_a_draw, pick, shuffled, units, worst_by_lp

LINE = ["-inf", "inf"]


def bound(theta, moments, quantity, method="auto", **more):
    return {
        "problem": "moment-bound",
        "theta": theta,
        "moments": moments,
        "bound": quantity,
        "solver": {"method": method},
    } | more


def mean_and_variance(rng, mean, variance):
    """The same two facts, in any of their spellings, sometimes with a condition that adds nothing."""
    spellings = [
        {"E(x)": mean, "Var(x)": variance},
        {"power": [mean, mean**2 + variance]},
        {"E(2*x - 1)": 2 * mean - 1, f"E((x - {mean})^2)": variance},
    ]
    idle = [
        {},
        {},
        {"E(3*x^2 + x)": 3 * (mean**2 + variance) + mean},
        {f"E(abs(x - {mean}))": [0, f"2*sqrt({variance})"]},
    ]
    return shuffled(rng, pick(rng, spellings) | pick(rng, idle))


@generator
def tail_inequalities(rng):
    scale, mean = units(rng)
    k, method = decimal(rng, 0.1, 6) * pick(rng, [1, 1, 1, 30]), pick(rng, ["auto", "exchange"])
    edge, sign = mean + k * scale, pick(rng, [">=", ">"])
    quantity, least, most = pick(
        rng,
        [
            (f"P(x {sign} {edge})", 0, 1 / (1 + k * k)),
            (f"P(x <= {edge})", k * k / (1 + k * k), 1),
            (f"P(abs(x - {mean}) {sign} {k * scale})", 0, min(1, 1 / k**2)),
            (f"E(max(x - {edge}, 0))", 0, scale / (math.sqrt(1 + k * k) + k) / 2),
            (f"E(abs(x - {edge}))", k * scale, scale * math.sqrt(1 + k * k)),
            (f"E((x - {mean})^4)", scale**4, math.inf),
            (f"E((x - {mean})^3)", -math.inf, math.inf),
        ],
    )
    truth = {"min": about(least), "max": about(most)}
    return Known(bound({"x": LINE}, mean_and_variance(rng, mean, scale**2), quantity, method), truth)


@generator
def convex_functions(rng):
    """Jensen's bound below, and the chord's above."""
    scale, low = units(rng)
    share, rate = decimal(rng, 0.02, 0.98), decimal(rng, 0.2, 12)
    text, function = pick(
        rng,
        [
            (f"exp({rate}*u)", lambda u: math.exp(rate * u)),
            ("-sqrt(u)", lambda u: -math.sqrt(u)),
            (f"1/(u + {1 / rate})", lambda u: 1 / (u + 1 / rate)),
            ("abs(u - 0.3)^1.5", lambda u: abs(float(u) - 0.3) ** 1.5),
            ("u*log(u)", lambda u: u and u * math.log(u)),
        ],
    )
    spec = bound(
        {"x": [low, low + scale]}, {"E(x)": low + share * scale}, f"E({text})", pick(rng, ["auto", "exchange", "dual"])
    )
    spec["let"] = {"u": f"(x - {low})/({scale})"}
    spec["solver"]["method"] = "auto" if "log" in text else spec["solver"]["method"]
    return Known(
        spec,
        {"min": about(function(share), 1e-15), "max": about((1 - share) * function(0) + share * function(1), 1e-15)},
    )


@generator
def narrow_peaks(rng):
    """All the mass that the mean allows goes onto the peak."""
    scale, _ = units(rng)
    peak, width = decimal(rng, 1.5, 9, 4), Fraction(1, 10 ** int(rng.integers(4, 8)))
    shape = pick(rng, ["exp(-u^2)", "1/(1 + u^4)", "max(0, 1 - abs(u))", "abs(u) <= 1"])
    spec = bound({"x": [0, pick(rng, [10 * scale, "inf"])]}, {"E(x)": scale}, f"E({shape})", sense="max")
    return Known(
        spec | {"let": {"u": f"(x - {peak * scale})/({width * scale})"}},
        {"max": (float(1 / peak), float(1 / (peak - width)))},
    )


@generator
def peaks_that_cancel(rng):
    """The same, where the distance from the peak is a small difference of large terms."""
    peak, width = decimal(rng, 1.5, 9, 4), Fraction(1, 10 ** int(rng.integers(4, 10)))
    distances = [f"x^2 - {2 * peak}*x + {peak**2}", f"x^4 - {2 * peak**2}*x^2 + {peak**4}"]
    distance = pick(rng, [*distances, f"{2 * peak}*(x - {peak} - {peak}*log(x/({peak})))"])
    shape = pick(rng, [f"exp(-({distance})/({width**2}))", f"{width**2}/({width**2} + {distance})"])
    spec = bound({"x": [0, 10]}, {"E(x)": 1}, f"E({shape})", sense="max")
    return Known(spec, {"max": (float(1 / peak), float(1 / (peak - width)))})


@generator
def gauss_rules(rng):
    """An odd number of the uniform law's moments: Gauss's rule is the lower bound and Lobatto's the upper."""
    scale, low = units(rng)
    count, rate = int(rng.integers(1, 9)), decimal(rng, 1, 14)
    nodes, weights = legendre.leggauss(count)
    edges = np.concatenate([[-1], legendre.Legendre.basis(count).deriv().roots(), [1]])
    shares = 2 / (count * (count + 1) * legendre.Legendre.basis(count)(edges) ** 2)
    moments = {"like": {"uniform": [low - scale, low + scale], "order": 2 * count - 1}}
    spec = bound(
        {"x": [low - scale, low + scale]},
        moments,
        f"E(exp({rate}*(x - {low})/({scale})))",
        pick(rng, ["auto", "exchange", "dual"]),
    )
    values = [w @ np.exp(float(rate) * x) / 2 for x, w in ((nodes, weights), (edges, shares))]
    return Known(spec, {side: about(value, 3e-13 * value) for side, value in zip(("min", "max"), values)})


@generator
def finite_supports(rng):
    points = [Fraction(int(x), 4) for x in np.unique(rng.integers(-12, 13, int(rng.integers(2, 16))))]
    moments, rows, ends = moments_of_a_draw(rng, "x", points)
    text, function = pick(
        rng,
        [("sin(3*x)", lambda x: np.sin(3 * x)), ("x > 0", lambda x: 1.0 * (x > 0)), ("x^4 - x", lambda x: x**4 - x)],
    )
    values = function(np.array(points, float))
    spec = bound({"x": {"values": points}}, moments, f"E({text})", pick(rng, ["auto", "exchange"]))
    return Known(
        spec,
        {"min": about(-worst_by_lp(-values, rows, ends), 1e-8), "max": about(worst_by_lp(values, rows, ends), 1e-8)},
    )


@generator
def counts_of_events(rng):
    """Dawson and Sankoff's bound on a union below, and Kwerel's above."""
    n, p = int(rng.integers(3, 400)), decimal(rng, 0.001, 0.05, 3)
    first, second = n * p, math.comb(n, 2) * p * p
    k = 1 + math.floor(2 * second / first)
    spec = bound(
        {"x": {"integers": [0, n]}}, {"binomial": [first, second]}, "P(x >= 1)", pick(rng, ["auto", "exchange"])
    )
    return Known(
        spec,
        {"min": about(2 * first / (k + 1) - 2 * second / (k * (k + 1))), "max": about(min(1, first - 2 * second / n))},
    )


@generator
def half_planes(rng):
    """Marshall and Olkin: in several variables, a half-space has Cantelli's bound."""
    (a, _), (b, _) = units(rng), units(rng)
    correlation, tilt, edge = decimal(rng, -0.9, 0.9), decimal(rng, -2, 2), decimal(rng, 0.5, 4)
    moments = {"E(x)": 3 * a, "E(y)": 0, "Var(x)": a * a, "Var(y)": b * b, "Cov(x, y)": correlation * a * b}
    variance = 1 + 2 * tilt * correlation + tilt**2
    spec = bound(
        {"x": LINE, "y": LINE}, shuffled(rng, moments), f"P(x/({a}) - 3 + {tilt}*y/({b}) >= {edge})", sense="max"
    )
    return Known(spec, {"max": about(variance / (variance + edge**2))})


@generator
def edges_of_feasibility(rng):
    """The variance on an interval is at most that of its two ends."""
    scale, low = units(rng)
    share, excess = (
        decimal(rng, 0.05, 0.95),
        pick(rng, [0, 0, Fraction(1, 10**6), Fraction(1, 10), -Fraction(1, 10**6)]),
    )
    moments = {"E(x)": low + share * scale, "Var(x)": share * (1 - share) * scale**2 * (1 + excess)}
    spec = bound({"x": [low, low + scale]}, moments, f"E(((x - {low})/({scale}))^3)", pick(rng, ["auto", "exchange"]))
    second = share**2 + share * (1 - share) * (1 + excess)
    return Known(spec, status="infeasible") if excess > 0 else Known(spec, {"min": about(second**2 / share)})


@generator
def wavy_functions(rng):
    """A fine grid's LP is an inner bound, and the function's curvature limits how far inside it is."""
    points = [Fraction(k, 1000) for k in range(-1000, 1001)]
    moments, rows, ends = moments_of_a_draw(rng, "x", points[::100])
    rows = [np.interp(np.array(points, float), np.array(points[::100], float), row) for row in rows]
    x = np.array(points, float)
    exact = {"E(x^2)": x**2, "E(x^3)": x**3}
    rows = [1.0 * (x <= 0) if key[0] == "P" else exact.get(key, row) for key, row in zip(moments, rows)]
    rate, phase = decimal(rng, 1, 15), decimal(rng, 0, 6)
    values = np.sin(float(rate) * x + float(phase)) + x * np.abs(x - 0.25)
    inner = worst_by_lp(values, rows, ends)
    spec = bound(
        {"x": [-1, 1]},
        moments,
        f"E(sin({rate}*x + {phase}) + x*abs(x - 0.25))",
        pick(rng, ["auto", "dual"]),
        sense="max",
    )
    spec["solver"]["method"] = (
        spec["solver"]["method"] if len(moments) < 3 and not any(key[0] == "P" for key in moments) else "auto"
    )
    return Known(spec, {"max": (inner - 1e-8, inner + 0.03)})


@generator
def slow_turns(rng):
    """u^a log u is least at exp(-1/a), very near to where u vanishes; a slight logarithm there has no bound."""
    scale, power = units(rng, shifted=False)[0], decimal(rng, 0.05, 0.5)
    place = pick(rng, [0, 1, decimal(rng, 0.1, 0.9)]) * scale
    u, root = f"(abs(x - {place})/({scale}))", f"((x/({scale}))^2 - {decimal(rng, 0.1, 0.9)})"
    quantity, least = pick(
        rng,
        [
            (f"E({u}^({power}) * log({u}))", -1 / (math.e * power)),
            (f"E(x/({scale}) + 1e-9*log(abs({root})))", -math.inf),
        ],
    )
    return Known(bound({"x": [0, scale]}, {}, quantity, sense="min"), {"min": about(least)})


@generator
def open_events(rng):
    """Markov's inequality is attained by a closed event, and only approached by an open one."""
    scale, k = units(rng, shifted=False)[0], decimal(rng, 1.1, 9)
    sign, spare = pick(rng, [">", ">="]), pick(rng, [0, 0, Fraction(1, 10**7)])
    moments = {"E(x)": scale * (1 + spare), f"P(x {sign} {k * scale})": 1 / k}
    spec = {"problem": "moment-bound", "theta": {"x": [0, "inf"]}, "moments": shuffled(rng, moments)}
    return Known(spec, status="infeasible" if sign == ">" and not spare else "solved")


@generator
def narrow_events(rng):
    """Markov's bound holds for any event that begins at the threshold, however soon it ends."""
    scale, start = units(rng)[0], decimal(rng, 1.1, 9)
    end = start + Fraction(1, 10 ** int(rng.integers(1, 14)))
    spec = bound({"x": [0, "inf"]}, {"E(x)": scale}, f"P(x > {start * scale} and x < {end * scale})")
    return Known(spec, {"min": about(0), "max": about(1 / start)})


@generator
def inner_logarithms(rng):
    """Vanishing mass beside the pole supplies the logarithm, so Jensen's bound is one side and the range the other."""
    (scale, _), pole, depth = units(rng), decimal(rng, -0.9, 0.9), decimal(rng, 0.2, 6)
    distance = f"abs(x/{scale.numerator}*{scale.denominator} - {pole})"
    spec = bound({"x": [-scale, scale]}, {f"E(log({distance}))": -depth}, f"E({distance})")
    return Known(spec, {"min": about(math.exp(-depth)), "max": about(1 + abs(pole))})


@generator
def full_histograms(rng):
    """Bins that add up to 1 leave nothing for the tail, though the axis has no end."""
    scale, start = units(rng)
    edges = [start + scale * int(step) for step in np.cumsum(rng.integers(1, 30, int(rng.integers(3, 7))))]
    counts = rng.integers(1, 20, len(edges) - 1).tolist()
    bins = [(Fraction(count, sum(counts)), low, high) for count, low, high in zip(counts, edges, edges[1:])]
    moments = {f"P({low} < x <= {high})": share for share, low, high in bins}
    least, most = (sum(row[0] * (row[side] - start) for row in bins) for side in (1, 2))
    if rng.random() < 0.5:
        moments[f"E(x - ({start}))"] = least = most = (least + 2 * most) / 3
    spec = bound(
        {"x": pick(rng, [LINE, [start, "inf"]])}, shuffled(rng, moments), f"E(min(x, {edges[-1]}) - ({start}))"
    )
    return Known(spec, {"min": about(least), "max": about(most)})


@generator
def tolerance_limits(rng):
    """A limit is met exactly by a part at its end, however the limit is written."""
    scale, limit = units(rng)[0], decimal(rng, 0.01, 0.99)
    nominal, limit = scale * decimal(rng, 1, 2000), scale * limit
    ends, sign = [nominal - limit, nominal + limit], pick(rng, [">", ">="])
    event, most = pick(
        rng,
        [
            (f"abs(x - {nominal}) {sign} {limit}", 1),
            (f"x - {nominal} - {limit} {sign} 0", 0.5),
            (f"(x - {nominal})^2 {sign} ({limit})^2", 1),
            (f"abs(x/({nominal}) - 1) {sign} {limit / nominal}", 1),
        ],
    )
    spec = bound({"x": ends}, {"E(x)": nominal}, f"P({event})", sense="max")
    return Known(spec, {"max": about(most * (sign == ">="))})


@generator
def bounded_shares_of_endless_losses(rng):
    """However narrow the share's law, all of the loss's mean can ride on a trace of mass where the share is 1."""
    scale, mean = units(rng)[0], decimal(rng, 0.01, 0.5)
    moments = {"E(p)": mean, "SD(p)": [0, mean / 10 ** int(rng.integers(0, 4))], "E(loss)": scale}
    spec = {"problem": "moment-bound", "theta": {"p": [0, 1], "loss": [0, "inf"]}, "moments": moments}
    return Known(spec | {"bound": "E(p*loss)", "sense": "max"}, {"max": about(scale)})


@generator
def steep_floors(rng):
    """y lies above a convex function that has a pole or overflows. By Jensen, one point gives the least mean."""
    (across, up), mean = (units(rng)[0] for _ in range(2)), decimal(rng, 0.2, 0.8)
    x, y = f"(x/({across}))", f"(y/({up}))"
    floor, ends, least = pick(
        rng,
        [
            (f"{y} >= 1/{x}", [0, 10], 1 / mean),
            (f"1/(1 - {x}) <= {y}", [0, 1], 1 / (1 - mean)),
            (f"{x}/{y} <= 4", [0, 10], mean / 4),
            (f"{y} >= exp({x})", [0, 1000], math.exp(mean)),
            (f"{y} >= 1.5^{x}", [0, 5000], 1.5**mean),
        ],
    )
    theta = {"x": [end * across for end in ends], "y": [0, 10 * up]}
    spec = bound(theta, {"E(x)": mean * across}, "E(y)", where=floor, sense="min")
    return Known(spec, {"min": about(least * up, 1e-13 * up)})


@generator
def slanted_valleys(rng):
    """Only a combination of two unbounded variables has a second moment."""
    scale, slope, mean, spread = units(rng)[0], decimal(rng, 0.1, 3), decimal(rng, 1, 50), decimal(rng, 0.1, 5)
    mean, spread, gap = mean * scale, spread * scale, f"y - {slope}*x"
    if rng.random() < 0.5:
        theta = shuffled(rng, dict.fromkeys("xy", pick(rng, [LINE, [0, "inf"]])))
        spec = bound(theta, {f"E({gap})": mean, f"SD({gap})": spread}, f"P(y <= {slope}*x)", sense="max")
        return Known(spec, {"max": about(spread**2 / (spread**2 + mean**2))})
    square = pick(rng, [f"({gap})^2", f"y^2 - 2*{slope}*x*y + ({slope}*x)^2"])
    spec = bound(shuffled(rng, dict.fromkeys("xy", LINE)), {"E(x)": mean, f"E({square})": [0, spread**2]}, "E(y)")
    return Known(spec, {"min": about(slope * mean - spread), "max": about(slope * mean + spread)})


@generator
def curved_valleys(rng):
    """Only the residual from a curve has a second moment, and far mass along the curve is free."""
    slope, mean, spread = decimal(rng, 0.1, 3), decimal(rng, 1, 9), decimal(rng, 0.1, 2)
    residual, more, quantity, most = pick(
        rng,
        [
            (f"y - {slope}*x^2", {"E(x^2)": mean}, "E(y)", slope * mean + spread),
            (f"y - {slope}*x^2", {"E(x)": mean}, "E(y)", math.inf),
            (f"y - {slope}*pi*x", {"E(x)": mean}, "E(y)", slope * mean * math.pi + spread),
            (f"y - {slope}*sqrt(x)", {"E(x)": mean}, "E(y)", slope * math.sqrt(mean) + spread),
            (f"y - exp({slope}*x)", {"E(x)": mean, "SD(x)": 1}, "E(y)", math.inf),
            (f"y - {slope}/x", {"E(x)": mean}, "E(y)", math.inf),
            (f"log(y) - {slope}*x", {"E(x)": mean}, "E(log(y))", slope * mean + spread),
            (f"y^2 - {slope}*x^2", {"E(x^2)": mean}, "E(y^2)", slope * mean + spread),
        ],
    )
    moments = shuffled(rng, more | {f"E(({residual})^2)": [0, spread**2]})
    return Known(bound(dict.fromkeys("xy", [0, "inf"]), moments, quantity, sense="max"), {"max": about(most)})


@generator
def formulas_along_an_edge(rng):
    """As in a queue, whose service rate must pass its arrival rate. By Jensen's inequality, and at the edge."""
    scale, slope, margin, room = units(rng)[0], decimal(rng, 0.5, 3), decimal(rng, 0.1, 2), decimal(rng, 0.1, 5)
    gap, mean = f"((y - {slope}*x)/({scale}))", decimal(rng, 1, 20)
    quantity, least, most = pick(
        rng,
        [
            (f"1/{gap}", 1 / (margin + room), 1 / margin),
            (f"log({gap})", math.log(margin), math.log(margin + room)),
            (f"sqrt({gap} - {margin})", 0, math.sqrt(room)),
            (f"x/({scale})*min({gap} - {margin}, {room})", 0, mean * room),
        ],
    )
    moments = {"E(x)": mean * scale, "E(y)": (slope * mean + margin + room) * scale}
    where = pick(rng, [f"y >= {slope}*x + {margin * scale}", f"{gap} >= {margin}"])
    spec = bound(shuffled(rng, dict.fromkeys("xy", [0, "inf"])), moments, f"E({quantity})", where=where)
    return Known(spec, {"min": about(least), "max": about(most)})


@generator
def scales_from_neighbours(rng):
    """No power moment of its own tells the last variable's units, and a tiny end must not be taken for them."""
    mean = decimal(rng, 1, 9) * Fraction(10) ** int(rng.integers(-9, 16))
    half = [pick(rng, [0, 0, "1e-40", "1e-300"]), "inf"]
    moments, quantity, more, most = pick(
        rng,
        [
            ({"E(x)": mean}, "E(y)", {"where": "y <= 0.3*x"}, 0.3 * mean),
            ({"E(x)": mean, "SD(x)": mean}, "E(y)", {"where": "y <= x^2"}, 2 * mean**2),
            ({"E(x)": mean}, "E(min(x, y))", {}, mean),
            ({"E(x)": mean, "E(abs(x - y))": mean / 10}, "E(y)", {}, 1.1 * mean),
            ({"E(x^2 + y^2)": mean**2}, "E(x + y)", {}, math.sqrt(2) * mean),
            ({"E(x)": 1, "E(y^1.5)": f"({mean})^1.5"}, "E(y)", {}, mean),
        ],
    )
    spec = bound({"x": [0, "inf"], "y": half}, moments, quantity, sense="max", **more)
    return Known(spec, {"max": about(most)})


@generator
def chances_of_passing(rng):
    """A polynomial of high degree beside the mean, which multiplied out would lose all its digits."""
    n, points, level = int(rng.integers(8, 200)), [Fraction(k, 400) for k in range(401)], decimal(rng, 0.02, 0.2)
    shares, atoms = rng.dirichlet([8, 3, 1]), [0, float(decimal(rng, 0.01, 0.05)), float(decimal(rng, 0.06, 0.5))]
    mean, passing = (round(shares @ f, 6) for f in (np.array(atoms), (1 - np.array(atoms)) ** n))
    grid, is_mirrored = np.array(points, float), rng.random() < 0.5
    p, ends = "(1 - x)" if is_mirrored else "x", [(mean, mean), (passing - 0.01, passing + 0.01)]
    moments = {f"E({p})": mean, f"E((1 - {p})^{n})": list(ends[1])}
    spec = bound({"x": {"grid": [0, 1], "points": 401}}, moments, f"P({p} >= {level})", "exchange", sense="max")
    return Known(spec, {"max": about(worst_by_lp(1.0 * (grid >= float(level)), [grid, (1 - grid) ** n], ends), 1e-7)})


@generator
def chances_that_fade(rng):
    """The condition is all but 0 on most of the range. By Markov, it caps the mass below a level."""
    n, share = int(10 ** rng.uniform(1.5, 4.5)), decimal(rng, 0.05, 0.9)
    level = decimal(rng, 0.2, 3) / n
    function, there = pick(
        rng,
        [
            (f"(1 - x)^{n}", float(1 - level) ** n),
            (f"exp(-{n}*x)", math.exp(-n * level)),
            (f"binom_cdf(1, {n}, x)", float(1 - level) ** (n - 1) * (1 + (n - 1) * level)),
        ],
    )
    cap = Fraction(f"{share * there:.4g}")
    spec = bound({"x": [0, 1]}, {f"E({function})": [pick(rng, [0, "-inf"]), cap]}, f"P(x <= {level})", sense="max")
    return Known(spec, {"max": about(cap / there, 1e-10)})


@generator
def counts_on_roomy_ranges(rng):
    """Two whole variables, too many to list. Past the threshold a larger x only costs, so a small LP is exact."""
    level, top, shift = int(rng.integers(100, 700)), int(rng.integers(6, 20)), int(rng.integers(1, 9))
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(level + 2), np.arange(1, top + 1)))
    cap, share = decimal(rng, 0.2, 0.6) * level / top, decimal(rng, 0.05, 0.15)
    cost = np.maximum(x + shift * y - 10, 0)
    moments = {f"E(max(x + {shift}*y - 10, 0))": [0, cap], f"P(y >= {top // 2})": [0, share]}
    theta = {"x": {"integers": [0, int(10 ** rng.uniform(5.3, 7))]}, "y": {"integers": [1, top]}}
    most = worst_by_lp(1.0 * (x * y > level), [cost, 1.0 * (y >= top // 2)], [(0, cap), (0, share)])
    return Known(bound(theta, moments, f"P(x*y > {level})", sense="max"), {"max": about(most, 1e-9)})
