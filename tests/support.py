"""What the tests share."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

import gmx

ROOT = Path(__file__).parent.parent
CASES, SPECS = ROOT / "tests" / "cases", ROOT / "specs"
GMX = [sys.executable, "-m", "gmx"]
CANTELLI = """\
problem: moment-bound
theta:
  x: [-inf, inf]
moments:
  E(x): 0
  Var(x): 1
bound: P(x >= 2)
sense: max
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]


def process(*arguments, **options):
    """Runs the command as a process of its own."""
    done = subprocess.run([*GMX, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)
    return Outcome(done.returncode, done.stdout, done.stderr)


def spec_of(kind, text):
    """A spec from one line of YAML, with every number kept as it is written."""
    return {"problem": kind} | yaml.load("{" + text + "}", yaml.BaseLoader)


def solved(kind, text, **options):
    result = gmx.solve(spec_of(kind, text), **options)
    assert result.status == "solved", result.message
    return result


def assert_holds(bracket, truth, width=1e-6, known_to=0.0):
    """The bracket holds the truth, and is narrow."""
    margin = known_to + 4e-16 * abs(truth)
    assert bracket.lower - margin <= truth <= bracket.upper + margin
    assert bracket.upper - bracket.lower <= 1.001 * width * (abs(truth) or 1e-3)


def mean(distribution, function):
    points = {name: np.array(values) for name, values in distribution["points"].items()}
    return float(np.dot(distribution["weights"], function(**points)))
