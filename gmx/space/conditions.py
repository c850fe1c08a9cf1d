"""Formulas that remember where the user wrote them, and moment conditions made of those."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmx.errors import Mark
from gmx.formula.calculus import conjuncts
from gmx.formula.numeric import to_float
from gmx.formula.tree import ONE, ZERO, Node, call, is_test
from gmx.space.axes import Space


@dataclass(frozen=True)
class Formula:
    node: Node
    text: str = "the formula"
    mark: Mark | None = None


@dataclass(frozen=True)
class Condition:
    """low <= E[function] <= high. The user may have stated its square root, as with SD: then `root` is set."""

    function: Formula
    low: Node
    high: Node
    root: bool = False

    @property
    def label(self) -> str:
        return self.function.text

    @property
    def fixed(self) -> bool:
        return self.low is self.high

    @property
    def ends(self) -> tuple[float, float]:
        return to_float(self.low), to_float(self.high)

    def as_stated(self, expectation: float) -> float:
        return max(expectation, 0.0) ** 0.5 if self.root else expectation

    def __str__(self) -> str:
        low, high = map(self.as_stated, self.ends)
        return f"{self.label} = {low:.10g}" if self.fixed else f"{self.label} in [{low:.10g}, {high:.10g}]"


def without_null_events(space: Space, conditions: Sequence[Condition]) -> Space:
    """The space less the events that the conditions give probability 0."""
    tests = []
    for condition in conditions:
        event = condition.function.node
        if is_test(event) and condition.low is ONE:
            tests += conjuncts(event)
        elif is_test(event) and condition.high is ZERO:
            tests.append(call("not", event))
    return Space(space.axes, (*space.where, *tests)) if tests else space
