"""Damaged input gives a located error or a valid reading, and nothing else. FUZZ_ROUNDS makes the run longer."""

import copy
import json
import os
import random

import pytest
from support import CANTELLI, CASES, SPECS
from test_reading import READERS, SAVED_AS

import gmx
from gmx.problems import KINDS, starter

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 1))
PIECES = [
    *"[]{}():,-+*/^%#&!|>'\"\\=<.;\t\n\r e0",
    "inf",
    "nan",
    "1e999",
    "null",
    "? ",
    "- ",
    "\x00",
    "µ",
    "²",
    "9" * 30,
]
ODD = [
    None,
    True,
    -1,
    0,
    0.5,
    1e308,
    -1e-320,
    10**30,
    "",
    "x",
    "inf",
    "-inf",
    "1/0",
    "nan",
    "a b",
    [],
    {},
    [[]],
    [0, 0],
]
ODD += [
    [1, 0],
    [0, "inf"],
    ["-inf", "inf"],
    {"x": 1},
    {"values": []},
    {"integers": [0.2, 0.7]},
    [1, 2, 3],
    "E(1)",
    "0^-1",
]
SMALL = [path for path in sorted([*SPECS.rglob("*.yaml"), *CASES.rglob("*.yaml")]) if path.parent.name != "input"]


def damaged(rng, data):
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        piece = rng.choice([b"", rng.choice(PIECES).encode(), rng.randbytes(1), data[other : other + 12]])
        data = data[:at] + piece + data[at + rng.choice([0, 1, 1, 9]) :]
    return data


def reshaped(rng, data):
    """A copy with one entry, at any depth, removed or replaced."""
    data = parent = copy.deepcopy(data)
    while True:
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key]) or rng.random() < 0.2:
            break
        parent = parent[key]
    parent[key] = copy.deepcopy(rng.choice(ODD))
    if rng.random() < 0.15:
        del parent[key]
    return data


def refusals(action, inputs):
    count = 0
    for entry in inputs:
        try:
            action(entry)
        except gmx.SpecError as error:
            assert error.mark is not None and error.message, entry
            count += 1
        except Exception as error:
            raise AssertionError(entry) from error
    return count


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_spec_text(tmp_path, seed):
    def load(data):
        (tmp_path / "spec.yaml").write_bytes(data)
        gmx.load(tmp_path / "spec.yaml")

    rng = random.Random(seed)
    assert refusals(load, (damaged(rng, rng.choice(SMALL).read_bytes()) for _ in range(600))) > 100


@pytest.mark.parametrize("seed", range(ROUNDS))
@pytest.mark.parametrize("kind", KINDS)
def test_spec_shape(tmp_path, kind, seed):
    (tmp_path / "spec.yaml").write_text(starter(kind))
    rng, spec = random.Random(seed), gmx.load(tmp_path / "spec.yaml").to_dict()
    limits = {"solver": {"max_levels": 2, "time_limit": 1}}
    assert refusals(lambda data: gmx.solve(data | limits).to_json(), (reshaped(rng, spec) for _ in range(40))) > 5


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_formulas(seed):
    rng, formula = random.Random(seed), b"if(0 < x <= 1, sum(x^i / choose(4, i), i, 0, 4), max(-x, 5%)) + sqrt(abs(x))"
    texts = (damaged(rng, formula).decode(errors="replace") for _ in range(1000))
    spec = {"problem": "moment-bound", "theta": {"x": [0, 1]}}
    assert refusals(lambda text: gmx.load(spec | {"bound": f"E({text})"}), texts) > 300


@pytest.mark.parametrize("seed", range(ROUNDS))
@pytest.mark.parametrize("reader", READERS)
def test_tables(tmp_path, reader, seed):
    def load(data):
        (tmp_path / "table.csv").write_bytes(data)
        gmx.load(tmp_path / "spec.yaml")

    rng, (spec, rows, _) = random.Random(seed), READERS[reader]
    (tmp_path / "spec.yaml").write_text(spec)
    assert refusals(load, (damaged(rng, rng.choice(list(SAVED_AS.values()))(rows)) for _ in range(400))) > 50


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_result_text(tmp_path, seed):
    def verify(data):
        (tmp_path / "result.json").write_bytes(data)
        gmx.verify(tmp_path / "result.json", time_limit=0.2)

    (tmp_path / "spec.yaml").write_text(CANTELLI)
    rng, saved = random.Random(seed), gmx.solve(tmp_path / "spec.yaml").to_json().encode()
    assert refusals(verify, (damaged(rng, saved) for _ in range(300))) > 50


@pytest.mark.parametrize("seed", range(ROUNDS))
@pytest.mark.parametrize("kind", KINDS)
def test_result_shape(tmp_path, kind, seed):
    (tmp_path / "spec.yaml").write_text(starter(kind))
    rng, result = random.Random(seed), json.loads(gmx.solve(tmp_path / "spec.yaml").to_json())
    assert refusals(lambda data: gmx.verify(data, time_limit=0.02), (reshaped(rng, result) for _ in range(50))) > 0
