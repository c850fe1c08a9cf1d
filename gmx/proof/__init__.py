"""Proofs in ball arithmetic. They trust a result's statement of its problem and nothing else, and use no solver.

To read it: points.py evaluates a formula at a point, and ranges.py and enclosures.py bound it on a box. boxes.py is
the branch and bound. inequalities.py runs it on a whole space, helped by pieces.py at kinks, and by ends.py in tails
and at singular points, through scales.py and expansions.py. priors.py, growth.py and rules.py make the two ends of a
worst case and of a minimax claim. The rest apply these to each kind.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from gmx.errors import Mark, SpecError
from gmx.formula import balls
from gmx.loading import Spec
from gmx.proof import designs, logistic, nominal, programs, sampling, worst_cases
from gmx.proof.infeasibility import prove_infeasible
from gmx.proof.priors import PriorClass
from gmx.proof.verdicts import Context, Progress, Refuted, Undecided, Verdict
from gmx.result import EXIT_CODES, Bracket, widen_to_hold
from gmx.spec.items import CALLABLE, from_python
from gmx.version import FORMAT

PROOFS = {
    "logistic-design": logistic.prove,
    "sampling-plan": sampling.prove,
    "decision": worst_cases.decision,
    "moment-bound": worst_cases.moment_bound,
    "optimal-design": designs.prove,
    "approximation": programs.approximation,
    "semi-infinite": programs.semi_infinite,
    "nominal-distribution": nominal.prove,
}
BITS, BITS_PER_DEGREE = 256, 40


def verify(
    result: dict[str, Any], on_progress: Progress | None = None, time_limit: float = 600.0, mark: Mark | None = None
) -> Verdict:
    mark = mark or Mark("<result>")
    if (
        not isinstance(result.get("spec"), dict)
        or not isinstance(result.get("status"), str)
        or result["status"] not in EXIT_CODES
    ):
        raise SpecError(
            "this is not a result: it lacks 'spec' or 'status'. Save one with gmx solve SPEC -o result.json.", mark
        )
    if result.get("format") != FORMAT:
        raise SpecError(
            f"this result's format is not {FORMAT}. Use the release of gmx that wrote it, or a later one.", mark
        )
    if CALLABLE in [value for value in result["spec"].values() if isinstance(value, str)]:
        return Verdict("undecided", "A risk that is a Python function cannot be enclosed.")
    spec = Spec(from_python(result["spec"], mark), None, _as_written=True)
    if len(spec) > 1 or spec._sweep or result.get("problem") != spec.problem:
        raise SpecError("this result's 'spec' is not the one problem that it names. Solve the spec again.", mark)
    options, statement = spec._options, spec._statement

    def allowed(lower: float, upper: float) -> float:
        return max(options.tolerance * max(abs(lower), abs(upper)), options.absolute_tolerance)

    context = Context(result, allowed, time.perf_counter() + time_limit, on_progress)
    try:
        with balls.precision(_bits(statement)):
            brackets = _proved(spec, context)
    except Undecided as failure:
        reason = failure.reason[0].upper() + failure.reason[1:]
        return Verdict("false" if isinstance(failure, Refuted) else "undecided", reason, witness=failure.witness)
    except SpecError as error:
        return Verdict("undecided", f"A formula could not be worked out exactly: {error.message}")
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, StopIteration) as fault:
        cause = f"it lacks {fault}" if isinstance(fault, KeyError) else str(fault) or "it is empty"
        return Verdict("undecided", f"The solution or the evidence is malformed: {cause}. Solve the spec again.")
    claim = (
        "The bracket holds the true value."
        if brackets
        else f"The conditions are {'in' * (result['status'] == 'infeasible')}feasible."
    )
    return Verdict("proved", claim, brackets)


def _bits(statement: Any) -> int:
    """Powers of one variable cancel, and the more of them the more so."""
    count = max(len(getattr(statement, name, ())) for name in ("conditions", "terms", "gradient"))
    is_univariate = len(getattr(getattr(statement, "region", None), "free", "x")) == 1
    return BITS + BITS_PER_DEGREE * count * is_univariate


def _proved(spec: Spec, context: Context) -> dict[str, Bracket]:
    status, statement = context.result["status"], spec._statement
    if status == "unbounded" or spec.problem not in PROOFS:
        raise Undecided("a claim of this kind is not covered.")
    if status == "infeasible" and hasattr(statement, "conditions"):
        context.begin("infeasibility")
        prove_infeasible(PriorClass(statement.theta, statement.conditions, context))
        return {}
    if status == "infeasible" and spec.problem == "approximation":
        raise Refuted("every approximation problem is feasible.")
    return PROOFS[spec.problem](statement, context)


def annotated(result: dict[str, Any], verdict: Verdict) -> dict[str, Any]:
    """The result as the verdict leaves it. A bracket that was shown to be false is withdrawn."""
    result = result | {"proof": replace(verdict, brackets={}).to_dict()}
    brackets = verdict.brackets if result["guarantee"] == "searched" else {}
    if verdict.outcome == "proved" and result["guarantee"] == "searched":
        result["guarantee"] = "proved"
    elif verdict.outcome == "false":
        brackets = {name: Bracket(-float("inf"), float("inf")) for name in ("value", "min", "max") if name in result}
        result |= {
            "status": "stalled",
            "message": f"The search's bracket is false, and could not be repaired. {verdict.reason}",
        }
    for path, bracket in brackets.items():
        if path.startswith("gain."):
            result["gain"] = result["gain"] | {path[5:]: bracket.to_dict()}
            continue
        result[path] = bracket.to_dict()
        for row in result["levels"]:
            if row.get("sense", "value") == path:
                widen_to_hold(row, bracket)
    return result
