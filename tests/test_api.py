import json
import math
import shutil
from fractions import Fraction

import numpy as np
import pytest
from support import CANTELLI, ROOT, SPECS, assert_holds, process

import gmx


def test_the_public_surface():
    assert sorted(gmx.__all__) == ["Bracket", "Result", "SpecError", "__version__", "load", "solve", "verify"]


def test_load_with_settings_then_solve(tmp_path):
    (tmp_path / "a.yaml").write_text(CANTELLI)
    levels = []
    result = gmx.solve(gmx.load(tmp_path / "a.yaml", {"moments.Var(x)": 4}), on_level=levels.append)
    assert result.max.exact == Fraction(1, 2) and 0.5 in result.max and result.value is None
    assert levels == result.levels and json.loads(result.to_json()) == result.to_dict()


def test_the_points_of_a_sweep():
    spec = gmx.load(SPECS / "paper" / "table2.yaml")
    assert len(spec) == 8 and gmx.solve(next(spec.points())).solution["n_doses"] == 2
    with pytest.raises(gmx.SpecError, match="sweep"):
        gmx.solve(spec)


def test_arrays_as_observations():
    moments = {"like": {"data": np.array([1.0, 3, 3, 1]), "order": np.int64(2)}}
    spec = {"problem": "moment-bound", "theta": {"x": (-np.inf, math.inf)}, "moments": moments, "bound": "P(x >= 4)"}
    assert gmx.solve(spec).max.exact == Fraction(1, 5)


@pytest.mark.parametrize("count", [11, 100_001])
def test_an_array_of_candidates(count):
    candidates = {"columns": ["x"], "rows": np.linspace(-1, 1, count)[:, None]}
    result = gmx.solve(
        {"problem": "optimal-design", "candidates": candidates, "model": {"polynomial": 2}, "criterion": "D"}
    )
    assert_holds(result.value, math.log(27 / 4), 2e-6)
    assert len(json.loads(result.to_json())["spec"]["candidates"]["rows"]) == count


def newsvendor(risk):
    facts = {"theta": {"demand": [0, np.inf]}, "moments": {"E(demand)": 100, "SD(demand)": 30}}
    return {"problem": "decision", "rule": {"q": np.array([0, 400])}, "risk": risk} | facts


def test_a_callable_risk():
    result = gmx.solve(newsvendor(lambda q, demand: 2 * q - 5 * np.minimum(q, demand)))
    assert_holds(result.value, 30 * math.sqrt(6) - 300)
    assert not gmx.verify(result) and json.loads(result.to_json())["status"] == "solved"


@pytest.mark.parametrize("risk", [lambda q, demand: np.zeros(3), lambda q, demand: np.nan * q, lambda a, b: a])
def test_a_faulty_callable_is_refused(risk):
    with pytest.raises(gmx.SpecError, match="risk function"):
        gmx.solve(newsvendor(risk))


def test_a_new_kind_takes_one_module_and_one_line(tmp_path):
    shutil.copytree(ROOT / "gmx", tmp_path / "gmx")
    shutil.copy(ROOT / "tests" / "least_kind.py", tmp_path / "gmx" / "problems" / "least.py")
    table = tmp_path / "gmx" / "problems" / "__init__.py"
    table.write_text(table.read_text().replace("KINDS = {", 'KINDS = {"least": "least",'))
    (tmp_path / "spec.yaml").write_text(process("init", "least", cwd=tmp_path).out)
    assert "Least value: [0.6137" in process("solve", "spec.yaml", "-o", "result.json", cwd=tmp_path).out
    value = json.loads((tmp_path / "result.json").read_text())["value"]
    assert value["lower"] <= 2 - 2 * math.log(2) <= value["upper"]
    assert process("check", "--update", "spec.yaml", cwd=tmp_path).code == 0
    assert "solution.point" in (tmp_path / "spec.yaml").read_text()
    assert process("verify", "result.json", cwd=tmp_path).code == 4
