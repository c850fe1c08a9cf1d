"""cvxpy, mystic and baryrat beside gmx, on problems that each can state. The error is against a known value."""

import contextlib
import io
import math
import time
import warnings

import numpy as np
from support import CASES, spec_of

import gmx
from benchmarks.measure import papers_lp


def by_gmx(kind, text, field):
    result = gmx.solve(spec_of(kind, text))
    if result.status != "solved":
        raise RuntimeError(result.status)
    return getattr(result, field).upper


def grid_bound(values, rows, means):
    import cvxpy

    weights = cvxpy.Variable(len(values), nonneg=True)
    problem = cvxpy.Problem(cvxpy.Maximize(values @ weights), [rows @ weights == means])
    problem.solve("HIGHS")  # its default solver fails on these
    if problem.status != "optimal":
        raise RuntimeError(problem.status)
    return problem.value


def cvxpy_prior():
    import cvxpy

    risk, capped, caps, fixed, means = papers_lp()
    weights = cvxpy.Variable(len(risk), nonneg=True)
    return cvxpy.Problem(cvxpy.Maximize(risk @ weights), [capped @ weights <= caps, fixed @ weights == means]).solve()


def cvxpy_moments(order):
    x = np.linspace(0, 1, 2001)
    return grid_bound(np.exp(10 * x), x ** np.arange(order + 1)[:, None], 1 / np.arange(1, order + 2))


def cvxpy_design():
    import cvxpy

    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 21)] * 2))
    features, weights = np.column_stack([x**0, x, y, x * x, x * y, y * y]), cvxpy.Variable(len(x), nonneg=True)
    criterion = -cvxpy.log_det(features.T @ cvxpy.diag(weights) @ features)
    return cvxpy.Problem(cvxpy.Minimize(criterion), [cvxpy.sum(weights) == 1]).solve()


def mystic_premium():
    """Its way for such bounds: differential evolution over three atoms, with the moments imposed on each trial."""
    from mystic.math.measures import impose_mean, impose_variance
    from mystic.solvers import diffev2
    from mystic.tools import random_seed

    def imposed(trial):
        weights = list(np.array(trial[:3]) / sum(trial[:3]))
        return weights + list(impose_mean(100, impose_variance(900, list(trial[3:]), weights), weights))

    def cost(trial):
        return -float(np.dot(trial[:3], np.maximum(np.array(trial[3:]) - 120, 0)))

    random_seed(0)
    bounds = [(1e-9, 1)] * 3 + [(0, 400)] * 3
    return -diffev2(cost, bounds, npop=40, bounds=bounds, constraints=imposed, gtol=50, ftol=1e-9, full_output=True)[1]


def baryrat_error(function, low, high, degree):
    import baryrat

    fitted = baryrat.brasil(function, (low, high), (degree, 0), tol=1e-6)
    x = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 200_001))) / 2
    return np.abs(fitted(x) - function(x)).max()


def approximation(function, low, high, degree):
    text = f"region: {{x: [{low}, {high}]}}, function: {function}, basis: {{total_degree: {degree}}}"
    return by_gmx("approximation", text, "value")


def gauss_lobatto(order):
    """The greatest E(exp(10 x)) given the uniform law's first moments, for an odd order."""
    legendre = np.polynomial.Legendre.basis((order + 1) // 2)
    nodes = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    return np.average(np.exp(5 * (nodes + 1)), weights=legendre(nodes) ** -2.0)


def uniform(order):
    text = (
        f"theta: {{x: [0, 1]}}, moments: {{like: {{uniform: [0, 1], order: {order}}}}}, bound: E(exp(10*x)), sense: max"
    )
    return by_gmx("moment-bound", text, "max")


def proved(spec):
    return gmx.solve(spec | {"solver": {"tolerance": 1e-9}}, prove=True).value.upper


def contests():
    """(problem, its value, our way, the peer's name, its way). A value without a closed form is proved by gmx."""
    given = gmx.load(CASES / "logistic" / "table1-row4.yaml").to_dict()
    given = {key: given[key] for key in ("problem", "theta", "moments", "risk")}
    given["given"] = {"doses": [-1.758, -0.586, 0.586, 1.758], "counts": [4, 3, 3, 4]}
    yield "worst prior of a dose design", proved(given), lambda: gmx.solve(given).value.upper, "cvxpy", cvxpy_prior
    for order in (5, 15):
        ways = lambda order=order: uniform(order), "cvxpy", lambda order=order: cvxpy_moments(order)
        yield f"greatest E(exp(10x)), {order} moments", gauss_lobatto(order), *ways
    square = (
        "region: {x: {grid: [-1, 1], points: 21}, y: {grid: [-1, 1], points: 21}}, model: {polynomial: 2}, criterion: D"
    )
    ways = lambda: by_gmx("optimal-design", square, "value"), "cvxpy", cvxpy_design
    yield "D-optimal quadratic, 441 candidates", proved(spec_of("optimal-design", square)), *ways
    premium = "theta: {x: [0, 400]}, moments: {E(x): 100, SD(x): 30}, bound: 'E(max(x - 120, 0))', sense: max"
    ways = lambda: by_gmx("moment-bound", premium, "max"), "mystic", mystic_premium
    yield "stop-loss premium", (math.hypot(30, 20) - 20) / 2, *ways
    fits = [("x^11", lambda x: x**11, -1, 1, 10), ("sqrt(x)", np.sqrt, 0, 1, 20), ("exp(x)", np.exp, -1, 1, 10)]
    for formula, function, *rest in fits:
        spec = {
            "problem": "approximation",
            "region": {"x": rest[:2]},
            "function": formula,
            "basis": {"total_degree": rest[2]},
        }
        ways = lambda a=(formula, *rest): approximation(*a), "baryrat", lambda a=(function, *rest): baryrat_error(*a)
        yield f"`{formula}` by degree {rest[2]}", gmx.solve(spec, prove=True).value.upper, *ways


def attempt(action, truth):
    """The second of two runs, so that no import is timed."""
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            action()
            started = time.perf_counter()
            value = action()
    except Exception as error:
        return f"| fails: {str(error).splitlines()[0][:40]}"
    return f"{time.perf_counter() - started:.2f} | {abs(value / truth - 1):.0e}"


def compare(_):
    print("| problem | gmx, s | error | peer | s | error |\n| --- | ---: | --- | --- | ---: | --- |")
    for problem, truth, ours, name, theirs in contests():
        print(f"| {problem} | {attempt(ours, truth)} | {name} | {attempt(theirs, truth)} |", flush=True)
