"""Reference problems whose answers come from closed forms, published figures or independent computation."""

import math
import re
from fractions import Fraction

import pytest
import yaml
from support import CASES

import gmx
from gmx.spec.files import decode

ALL = {str(path.relative_to(CASES)): decode(path.read_bytes(), path.name) for path in sorted(CASES.rglob("*.yaml"))}
REFUSED = [name for name, text in ALL.items() if text.startswith("# refuse:")]


def assert_near(found, wanted, within):
    if isinstance(wanted, list):
        assert len(found) == len(wanted)
        for pair in zip(found, wanted):
            assert_near(*pair, within)
    else:
        low, high = (found["lower"], found["upper"]) if isinstance(found, dict) else (found, found)
        assert float(low) - within <= float(wanted) <= float(high) + within


def assert_narrow(bracket, spec):
    low, high = float(bracket["lower"]), float(bracket["upper"])
    solver = spec.get("solver", {})
    size = max(abs(low), abs(high))
    size = max(2 * size, 12) if "criterion" in spec else size  # a design's tolerance is on efficiency
    allowed = max(float(solver.get("tolerance", 1e-6)) * size, float(solver.get("absolute_tolerance", 0)))
    assert low == high or high - low <= max(1.001 * allowed, 1e-9 * (low <= 0 <= high), 4 * math.ulp(size))


@pytest.mark.parametrize("name", [name for name in ALL if name not in REFUSED])
def test_case(name):
    spec, result = yaml.load(ALL[name].replace("\t", " "), yaml.BaseLoader), gmx.solve(CASES / name).to_dict()
    for path, wanted in ({"status": "solved"} | spec["expect"]).items():
        found = result
        for key in path.split("."):
            found = found[key]
        if isinstance(wanted, dict):
            assert_near(found, wanted["near"], float(wanted["within"]))
        else:
            assert (list(map(str, found)) if isinstance(found, list) else str(found)) == wanted
    for side in {"value", "min", "max"} & result.keys() if result["status"] == "solved" else ():
        assert_narrow(result[side], spec)
        rows = [row for row in result["levels"] if row.get("sense", "value") == side] + [result[side]]
        for wide, narrow in zip(rows, rows[1:]):
            assert float(wide["lower"]) <= float(narrow["lower"]) <= float(narrow["upper"]) <= float(wide["upper"])
        if "exact" in result[side]:
            assert result[side]["lower"] <= Fraction(result[side]["exact"]) <= result[side]["upper"]


@pytest.mark.parametrize("name", REFUSED)
def test_refusal(name):
    with pytest.raises(gmx.SpecError) as refusal:
        gmx.solve(CASES / name)
    assert re.search(r"\.yaml:\d+:\d+: ", str(refusal.value))
    for word in ALL[name].split("\n")[0].removeprefix("# refuse: ").split(", "):
        assert word.lower() in refusal.value.message.lower()
