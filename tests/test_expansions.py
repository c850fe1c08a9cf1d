import math
import random
from fractions import Fraction

import pytest
from flint import arb

from gmx.formula import balls
from gmx.formula.parse import Scope, parse
from gmx.formula.tree import variable
from gmx.proof.ends import NearEnd, limit, toward
from gmx.proof.expansions import Expander
from gmx.proof.ranges import Range

OUTER = "exp({}) exp(-({})) log(abs({})) log(1+exp({})) sqrt(1+({})^2) logistic({}) norm_cdf({}) tanh({}) atan({})"
OUTER += " abs({}) max(0,{}) min(1,{}) ({})^3 1/({}) log(cosh({})) sin({}) erf({}) sinh({}) expm1({}) 2^({}) floor({})"
OUTER += " ({}>1) abs({})^-0.3 gamma(1+abs({})) if(x>40,{},x) sign({}) cos(1/({})) abs({})^x log1p(abs({}))"


def formula(text):
    return parse(text, Scope({"x": (-math.inf, math.inf)}))


def random_text(rng, depth):
    if not depth:
        return rng.choice(["x", "x", "x - 3", "x/10", "1 - x/2", "pi*x", "1/x", "x^2"])
    if rng.random() < 0.4:
        return f"({random_text(rng, depth - 1)}) {rng.choice('+-*/')} ({random_text(rng, rng.randrange(depth))})"
    return rng.choice(OUTER.split()).format(random_text(rng, depth - 1))


@pytest.fixture(autouse=True)
def _in_balls():
    with balls.precision(256):
        yield


@pytest.mark.parametrize("seed", range(30))
def test_a_range_near_an_end_holds_the_values_there(seed):
    rng, compared = random.Random(seed), 0
    for _ in range(12):
        text, end, side = random_text(rng, rng.choice([2, 3, 4])), rng.choice([None, 0, 2, 3]), rng.choice([-1, 1])
        near = Fraction(rng.choice([3, 16, 50, 1000, 10**9]))
        far = near * rng.choice([3, 1000, math.inf])
        places = [r for k in (1, 1.001, 1.5, 3, 10, 1000, 10**8) if (r := near * Fraction(k)) <= far]

        def x_at(r, end=end, side=side):
            return side * r if end is None else end + (side / r if r < math.inf else 0)

        low, high = sorted(map(x_at, (near, far)))
        box = Range(
            *(
                arb(x) if math.isinf(x) else getattr(balls.ball(x), way)()
                for x, way in ((low, "lower"), (high, "upper"))
            )
        )
        found = NearEnd(formula(text), end if end is None else Fraction(end), side).range({"x": box})
        with balls.precision(2000):
            values = [balls.BallProgram(formula(text))({"x": balls.ball(x_at(r))}) for r in places]
            assert not any(value < found.low or value > found.high for value in values), (text, end, side, near, far)
        compared += (found.low.is_finite() or found.high.is_finite()) and values[0].is_finite()
    assert compared


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("log(1 + exp(x/10)) - x/10", 0),
        ("x * (sqrt(1 + x^2) - x)", 0.5),
        ("(1 + 1/x)^x", math.e),
        ("x^300 * exp(-x/100)", 0),
        ("log(cosh(3*x)) - 3*x", -math.log(2)),
        ("log(2^x + x) / x", math.log(2)),
        ("x * atan(1/x)", 1),
        ("log(norm_cdf(-x)) / x^2", -0.5),
        ("gamma(x + 1/2) / gamma(x) / sqrt(x)", 1),
        ("sinh(2^x) * exp(-exp(x))", 0),
    ],
)
def test_a_far_tail_is_narrow_about_its_limit(text, truth):
    found = NearEnd(formula(text), None, 1).range({"x": Range(arb(1e12), arb(math.inf))})
    assert found.low <= truth + 1e-15 and truth - 1e-15 <= found.high and found.high - found.low < 1e-9


@pytest.mark.parametrize(
    ("text", "truth"), [("(x - sin(x)) / x^3", 1 / 6), ("1 / (1 - log(x))", 0), ("x^x", 1), ("x^0.001 * log(x)^5", 0)]
)
def test_a_limit_at_a_singular_point(text, truth):
    found = limit(formula(text), "x", Fraction(0), 1)
    assert [float(found.low), float(found.high)] == pytest.approx([truth, truth], abs=1e-15)


@pytest.mark.parametrize(
    ("text", "rises"),
    [
        *[(text, True) for text in ("log(log(x))", "x / log(x)^9", "exp(x/1e9) / x^40", "3^x / 2^x", "x + 9*sin(x)")],
        *[(text, False) for text in ("x * sin(x)", "x * atan(1/x)", "2^x * 2^x / 4^x", "x * (1 + sin(x))", "-1/x")],
    ],
)
def test_only_what_has_no_bound_tends_to_infinity(text, rises):
    expander = Expander(arb(2) ** 200)
    assert (
        expander.tends_to_infinity(expander.expand(formula(text), {variable("x"): toward(None, Fraction(1))})) is rises
    )
