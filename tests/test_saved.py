"""Results that an earlier release saved still open, whole. Add files to tests/saved; never regenerate them."""

import json

import pytest
from support import ROOT

import gmx


def paths_in(data, prefix=""):
    entries = data.items() if isinstance(data, dict) else ()
    return {prefix} | {path for key, value in entries for path in paths_in(value, f"{prefix}.{key}")}


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/saved/*.json")), ids=lambda path: path.stem)
def test_it_is_proved_and_its_spec_gives_the_same_fields_and_value(path):
    saved = json.loads(path.read_text())
    assert gmx.verify(path).outcome == "proved"
    fresh, side = gmx.solve(saved["spec"]).to_dict(), "value" if "value" in saved else "max"
    assert paths_in(saved | {"evidence": {}}) <= paths_in(fresh)
    assert fresh[side]["lower"] <= saved[side]["upper"] and saved[side]["lower"] <= fresh[side]["upper"]
