"""A dose design in words and pictures."""

import numpy as np

from gmx.display import Block, Curve, Data, Grid, Panel, Text, bracket_text, column_digits, number
from gmx.formula.special import logistic
from gmx.problems.logistic.solve import model_of
from gmx.problems.logistic.statement import Statement
from gmx.problems.prior_views import explain_prior, risk_panel

EXPECTED = ("solution.counts", "solution.doses")


def summary(result: Data) -> str:
    solution = result["solution"]
    shares = (
        "-".join(map(number, solution["counts"])) if max(solution["counts"]) != 1 else f"{solution['n_doses']} doses"
    )
    return shares + (f", spacing {number(solution['spacing'], 4)}" if "spacing" in solution else "")


def explain(result: Data) -> list[Block]:
    solution = result["solution"]
    doses, counts = solution["doses"], solution["counts"]
    verb = "Use" if "center" in solution else "The design has"
    apart = f", {number(solution['spacing'], 4)} apart" if "spacing" in solution else ""
    subjects = f"for {number(sum(counts))} subjects" if max(counts) != 1 else "with equal numbers of subjects"
    rows = [
        [number(dose, column_digits(doses, 4)), number(n), f"{n / sum(counts):.1%}"] for dose, n in zip(doses, counts)
    ]
    blocks: list[Block] = [
        Text(f"{verb} {len(doses)} doses{apart}, {subjects}.", "headline"),
        Grid("", ["dose", "subjects", "share"], rows),
        Text(f"Worst-case risk per subject: {bracket_text(result['value'])}", "headline"),
    ]
    if float(result["value"]["lower"]) <= 0 <= float(result["value"]["upper"]) and result["status"] == "solved":
        blocks.append(
            Text("Some prior leaves the design without information. Bound the variances, or theta.", "warning")
        )
    if doses[0] < 0 < solution.get("center", 0):
        blocks.append(
            Text("A dose is negative. If doses must be positive, state mu and beta for the log dose.", "warning")
        )
    return blocks + explain_prior(result)


def picture(result: Data, statement: Statement) -> list[Panel]:
    model, prior = model_of(statement), result["worst_prior"]
    doses, counts = (np.array(result["solution"][key], float) for key in ("doses", "counts"))
    shares, x = counts / counts.sum(), np.linspace(doses[0] - np.ptp(doses) / 2, doses[-1] + np.ptp(doses) / 2, 300)
    atoms = sorted(zip(prior["weights"], prior["points"]["mu"], prior["points"]["beta"]), reverse=True)[:4]
    curves = [Curve(f"response, weight {w:.2f}", x, logistic(beta * (x - mu)), "dashed") for w, mu, beta in atoms]
    design = Panel("The design, and the worst prior's curves", "dose", "share, or chance of response",
                   [Curve("share of subjects", doses, shares, "stems"), *curves])  # fmt: skip
    theta = statement.theta
    return [
        design,
        risk_panel(
            theta, prior, lambda at: model.of_design(doses - model.center, shares, theta.full(at)), "The worst prior"
        ),
    ]
