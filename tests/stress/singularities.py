"""A pole or a root at the very end of a range, or a 0/0 within it, where rounding leaves a sum on either side of 0."""

import math
from fractions import Fraction
from typing import NamedTuple

from stress.bounds import bound
from stress.known import Known, about, decimal, generator, pick

# Each is convex and falls: its formula, its value and its slope.
SHAPES = [
    ("1/{u}", lambda u: 1 / u, lambda u: -1 / u**2),
    ("-1/(-{u})", lambda u: 1 / u, lambda u: -1 / u**2),
    ("{u}^-0.5", lambda u: u**-0.5, lambda u: -0.5 * u**-1.5),
    ("-log({u})", lambda u: -math.log(u), lambda u: -1 / u),
    ("log(1 + 1/{u})", lambda u: math.log(1 + 1 / u), lambda u: -1 / (u + u * u)),
    ("tan(pi/2 - {u}/200)", lambda u: 1 / math.tan(u / 200), lambda u: -1 / 200 / math.sin(u / 200) ** 2),
    ("-sqrt({u})", lambda u: -math.sqrt(u), lambda u: -0.5 / math.sqrt(u)),
    ("-{u}^0.1", lambda u: -(u**0.1), lambda u: -0.1 * u**-0.9),
]


class Brink(NamedTuple):
    """x lies j steps from the end, and u is j times `unit`. `term` is `weight` times a shape of u, plus `offset`."""

    end: Fraction
    step: Fraction
    count: int
    unit: float
    u: str
    shape: tuple
    weight: Fraction
    offset: Fraction

    @property
    def term(self):
        return f"({self.weight}*({self.shape[0].format(u=self.u)}) + {self.offset})"

    @property
    def is_root(self):
        return self.shape in SHAPES[-2:]

    def x(self, j):
        return self.end + j * self.step

    def value(self, j):
        return float(self.weight) * self.shape[1](j * self.unit) + float(self.offset)

    def interval(self, beyond=0):
        return sorted([self.x(-beyond), self.x(self.count)])

    def axis(self, rng):
        """The range, and whether it is discrete."""
        values = [self.x(j) for j in range(self.count + 1)]
        listed = {"integers": self.interval()} if abs(self.step) == 1 else {"values": values}
        return pick(rng, [(self.interval(), False), (listed, True)])

    def edge(self, name):
        return f"{name} {'>=' if self.step > 0 else '<='} {self.end}"


def brink(rng, name):
    size = pick(rng, [Fraction(1), Fraction(1), Fraction(1, 10), Fraction(3, 100), Fraction(7, 10**6)])
    way, count = pick(rng, [1, -1]), int(rng.integers(4, 12))
    end, slope = size * int(rng.integers(-9, 30)), decimal(rng, 0.1, 0.9, 1) / size
    forms = [f"({way * slope}*{name} - {way * slope * end})", f"({-way * slope * end} - {-way * slope}*{name})"]
    forms += [f"({-way * slope * end}*(1 - {name}/{pick(rng, [f'({end})', f'(3*{end / 3})'])}))"] * bool(end)
    weight, offset = pick(rng, [Fraction(1), Fraction(1, 1000)]), pick(rng, [0, 0, 50, -50])
    return Brink(end, way * size, count, float(slope * size), pick(rng, forms), pick(rng, SHAPES), weight, offset)


@generator
def means_beside_a_brink(rng):
    """Jensen's inequality gives the least mean, and the two ends give the greatest."""
    own = brink(rng, "x")
    j, (axis, _), more = int(rng.integers(1, own.count)), own.axis(rng), {}
    if rng.random() < 0.4:
        axis, more = own.interval(beyond=5), {"where": [own.edge("x")]}
    chord = own.offset + (own.value(own.count) - own.offset) * j / own.count if own.is_root else math.inf
    spec = bound({"x": axis}, {"E(x)": own.x(j)}, f"E({own.term})", **more)
    return Known(spec, {"min": about(own.value(j), 1e-12), "max": about(chord, 1e-12)})


@generator
def programs_beside_a_brink(rng):
    """The variable goes as near the end as a cap on the term lets it."""
    own = brink(rng, "a")
    j, (axis, is_discrete), more = int(rng.integers(1, own.count)), own.axis(rng), []
    if rng.random() < 0.4:
        is_implied = own.is_root or own.shape[0].startswith("-log")
        axis, is_discrete, more = own.interval(beyond=5), False, [own.edge("a")] * (not is_implied)
    spec = {"problem": "semi-infinite", "variables": {"a": axis}, "region": {"t": [0, 1]}}
    spec |= {
        "minimize": f"(a - {own.end})/({own.step})",
        "subject_to": [f"{own.term} <= {own.value(j - 0.5)!r} + t", *more],
    }
    return Known(spec, {"value": about(j if is_discrete else j - 0.5, 1e-7)})


@generator
def rules_beside_a_brink(rng):
    """A price on u makes the j-th point the best."""
    own = brink(rng, "a")
    j = int(rng.integers(1, own.count))
    price = -float(own.weight) * own.shape[2](j * own.unit)
    spec = {"problem": "decision", "theta": {"x": [0.5, 2]}, "moments": {"E(x)": 1}, "rule": {"a": own.axis(rng)[0]}}
    spec["risk"] = pick(rng, [f"x*{own.term}", f"{own.term} + x - 1"]) + f" + {price!r}*{own.u}"
    return Known(spec, {"value": about(own.value(j) + price * j * own.unit, 1e-12)})


def quotient(rng, name):
    """A difference quotient, which rises and is convex: its formula, its values, and 11 points with 0/0 at one."""
    step, power = pick(rng, [Fraction(1, 100), Fraction(1, 10), Fraction(3, 100)]), int(rng.integers(3, 12))
    points, slope = [step * k for k in range(11)], pick(rng, [1, 1, Fraction(3, 10), 7])
    zero = pick(rng, points)
    below = f"({slope}*{name} - {slope * zero})"
    formula, value = pick(
        rng,
        [
            (
                f"{slope}*((1 + {name})^{power} - ({1 + zero})^{power})/{below}",
                lambda x: float(sum((1 + x) ** k * (1 + zero) ** (power - 1 - k) for k in range(power))),
            ),
            (
                f"{slope}/{below}*(exp({power}*{name}) - exp({power}*{zero}))",
                lambda x: (
                    math.exp(power * zero) * (math.expm1(power * (x - zero)) / (x - zero) if x != zero else power)
                ),
            ),
        ],
    )
    return formula, value, points, pick(rng, [zero, pick(rng, points)])


@generator
def quotients_through_zero(rng):
    formula, value, points, place = quotient(rng, "x")
    first, last = value(points[0]), value(points[-1])
    axis = pick(rng, [[0, points[-1]], {"values": points}, {"grid": [0, points[-1]], "points": 11}])
    share, error = float(place / points[-1]), 1e-13 * last
    means = {"min": about(value(place), error), "max": about(first + share * (last - first), error)}
    rule = {"problem": "decision", "theta": {"t": [0, 2]}, "moments": {"E(t)": 1}, "rule": {"x": axis}}
    program = {"problem": "semi-infinite", "variables": {"x": axis}, "region": {"t": [0, 1]}, "minimize": "x + 1"}
    fit = {"problem": "approximation", "region": {"x": axis}, "function": formula, "basis": {"total_degree": 0}}
    level = value(place) * (1 - 1e-9)
    return pick(
        rng,
        [
            Known(bound({"x": axis}, {"E(x)": place}, f"E({formula})"), means),
            Known(bound({"x": axis}, {"E(x)": place}, f"P({formula} > {1.01 * last!r})"), {"max": about(0)}),
            Known(rule | {"risk": f"t + ({formula} - {value(place)!r})^2"}, {"value": about(1, 1e-12)}),
            Known(program | {"subject_to": [f"{formula} >= {level!r} - t"]}, {"value": about(1 + place, 1e-8)}),
            Known(fit, {"value": about((last - first) / 2, error)}),
        ],
    )


# In the order of their growth toward u = 0.
POLES = {
    "-log({u})": lambda u: -math.log(u),
    "{u}^-0.5": lambda u: u**-0.5,
    "1/{u}": lambda u: 1 / u,
    "-log({u})/{u}": lambda u: -math.log(u) / u,
    "1/{u}^2": lambda u: u**-2,
}


@generator
def poles_that_conditions_share(rng):
    """A sum of the conditions' own functions has a known mean, and anything steeper has no bound."""
    own, names = brink(rng, "x"), list(POLES)
    steps, chosen = [0.5, 2, own.count - 1], sorted(rng.choice(len(names), 2, replace=False))
    means = {names[k].format(u=own.u): sum(POLES[names[k]](j * own.unit) for j in steps) / 3 for k in chosen}
    quantity, truth = " + ".join(f"({name})" for name in means), sum(means.values())
    if chosen[-1] < len(names) - 1 and rng.random() < 0.5:
        quantity, truth = pick(rng, names[chosen[-1] + 1 :]).format(u=own.u), math.inf
    moments = {f"E({name})": mean for name, mean in means.items()}
    return Known(bound({"x": own.interval()}, moments, f"E({quantity})", sense="max"), {"max": about(truth, 1e-13)})


@generator
def poles_of_an_angle(rng):
    """(k - sin a)/cos a is least where sin a = 1/k. Written as two terms, it is inf - inf at a right angle."""
    k, turn = decimal(rng, 1.2, 4), pick(rng, ["pi/2", 90, 1, "0.3"])
    angle = "a" if turn == "pi/2" else f"(a*pi/2/{turn})"
    forms = ["{k}/cos({a}) - tan({a})", "{k}/cos({a}) - 1/tan(pi/2 - {a})", "{k}*cos({a})^-1 - tan({a})"]
    forms += ["{k}/sin(pi/2 - {a}) - tan({a})", "{k}*sqrt(1 + tan({a})^2) - sin({a})/cos({a})"]
    form, least, reach = pick(rng, forms), math.sqrt(k * k - 1), {"a": [0, turn]}
    fixed, indexed = form.format(k=f"({k})", a=angle), form.format(k="t", a=angle)
    program = {"problem": "semi-infinite", "region": {"t": [1, k]}}
    specs = [
        program | {"variables": reach | {"z": [0, "inf"]}, "minimize": "z", "subject_to": [f"z >= {indexed}"]},
        program | {"variables": reach, "minimize": fixed, "subject_to": ["a*t >= 0"]},
        program
        | {"variables": {"z": [0, "inf"]}, "region": reach, "maximize": "z^2", "subject_to": [f"z^2 <= {fixed}"]},
        {"problem": "decision", "theta": {"t": [1, k]}, "rule": reach, "risk": indexed},
    ]
    return Known(pick(rng, specs), {"value": about(least)})


@generator
def parameters_at_a_limit(rng):
    """A function that is 0/0 at its parameter's value. The limit is concave, so Jensen and the chord bound it."""
    at, low, high = decimal(rng, -2, 2), decimal(rng, 0.1, 1), decimal(rng, 2, 9)
    form, limit = pick(
        rng,
        [
            ("(x^K - 1)/K", math.log),
            ("x^K/K - 1/K", math.log),
            ("-(1 + K*x)^(-1/K)", lambda x: -math.exp(-x)),
            ("-K/(1 - (1 + K)^-x)", lambda x: -1 / x),
            ("(0.5*x^K + 0.5)^(1/K)", math.sqrt),
            ("(1 + K*x - exp(K*x))/K^2", lambda x: -x * x / 2),
        ],
    )
    share = decimal(rng, 0.1, 0.9)
    spec = {"problem": "moment-bound", "theta": {"x": [low, high]}, "moments": {"E(x)": low + share * (high - low)}}
    spec["bound"] = f"E({form.replace('K', pick(rng, [f'(k - {at})', f'(0.1*k - {at / 10})']))})"
    spec |= pick(rng, [{"let": {"k": at}}, {"theta": spec["theta"] | {"k": at}}])
    chord = (1 - share) * limit(low) + share * limit(high)
    return Known(spec, {"min": about(chord, 1e-14), "max": about(limit(low + share * (high - low)), 1e-14)})


@generator
def terms_that_start_at_a_limit(rng):
    """A term that is 0/0 at 0 and monotone. Beside a constant, it is best seen at the two ends."""
    form, function, limit = pick(
        rng,
        [
            ("(1 - exp(-U))/U", lambda u: -math.expm1(-u) / u, 1),
            ("U/(exp(U) - 1)", lambda u: u / math.expm1(u), 1),
            ("log(1 + U)/U", lambda u: math.log1p(u) / u, 1),
            ("(1 + U)^(1/U)", lambda u: (1 + u) ** (1 / u), math.e),
            ("(1 - cos(U))/U^2", lambda u: (1 - math.cos(u)) / u**2, 0.5),
            ("(sqrt(1 + U) - 1)/U", lambda u: (math.sqrt(1 + u) - 1) / u, 0.5),
        ],
    )
    unit, reach = Fraction(10) ** int(rng.integers(-4, 5)), decimal(rng, 0.5, 3)
    term, ends = form.replace("U", f"(x/({unit}))"), [0, reach * unit]
    models = [{"model": {"terms": [1, term]}}, {"model": {"mean": f"a + b*{term}"}, "theta": {"a": 1, "b": 2}}]
    region = {"x": pick(rng, [ends, {"grid": ends, "points": 7}])}
    spec = {"problem": "optimal-design", "region": region, "criterion": "D"} | pick(rng, models)
    return Known(spec, {"value": about(-math.log((function(float(reach)) - limit) ** 2 / 4), 1e-12)})
