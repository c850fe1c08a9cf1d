"""init, schema, validate, pictures, completion and installation."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml
from support import CANTELLI, CASES, GMX, ROOT, SPECS

from gmx.problems import KINDS, starter

SIGNATURES = {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_starter_is_commented_valid_solved_and_drawn(command, kind):
    assert command("init", kind, "-o", "a.yaml").code == 0 and Path("a.yaml").read_text().startswith("# ")
    assert command("validate", "a.yaml")[:2] == (0, f"a.yaml: valid {kind}\n")
    code, out, _ = command("solve", "a.yaml", "--plot", "a.png")
    assert code == 0 and "Solved in" in out and Path("a.png").stat().st_size > 10_000


def test_init_overwrites_nothing_and_suggests_a_kind(command):
    Path("a.yaml").write_text("mine")
    assert command("init", "decision", "-o", "a.yaml").code == 2 and Path("a.yaml").read_text() == "mine"
    assert "Did you mean 'sampling-plan'" in command("init", "sampling").err


@pytest.mark.parametrize(
    "spec",
    [
        SPECS / "approximation" / "surface.yaml",
        SPECS / "design" / "mixture.yaml",
        SPECS / "design" / "from-candidates.yaml",
        SPECS / "semi-infinite" / "filter.yaml",
        SPECS / "sampling" / "finite-lot.yaml",
        SPECS / "moments" / "reliability.yaml",
        CASES / "moments" / "no-upper-bound.yaml",
        CASES / "moments" / "berge.yaml",
        CASES / "design" / "bayesian-logistic.yaml",
        CASES / "sampling" / "accept-unseen.yaml",
    ],
    ids=lambda path: path.stem,
)
def test_other_pictures(command, spec):
    assert command("solve", spec, "--plot", "a.png").code == 0 and Path("a.png").stat().st_size > 10_000


@pytest.mark.parametrize("suffix", SIGNATURES)
def test_a_sweep_is_drawn_in_each_format(command, suffix):
    Path("a.yaml").write_text(CANTELLI + "sweep: {moments.Var(x): [1, 2, 3]}")
    assert command("solve", "a.yaml", "--plot", f"a.{suffix}").code == 0
    assert Path(f"a.{suffix}").read_bytes().startswith(SIGNATURES[suffix])


def test_the_schema_accepts_every_example_and_refuses_slips(command):
    schema = command("schema").json
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    files = [path for path in [*SPECS.rglob("*.yaml"), *CASES.rglob("*.yaml")] if path.parent.name != "input"]
    for text in [*map(Path.read_text, files), *map(starter, KINDS), (CASES / "input" / "spellings.yaml").read_text()]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(text))))
    for old, new in [("sense", "sens"), ("max", "most"), ("moment-bound", "bound"), ("theta", "#")]:
        assert not validator.is_valid(yaml.safe_load(CANTELLI.replace(old, new).replace("#:\n  x", "#")))


def test_validate_names_each_bad_file(command):
    Path("a.yaml").write_text(CANTELLI.replace("sense", "sens"))
    code, out, err = command("validate", "a.yaml", SPECS)
    assert code == 2 and err.startswith("a.yaml:8:1:") and out.count(": valid ") == len(list(SPECS.rglob("*.yaml")))


def test_completion():
    script = subprocess.run([*GMX, "completion", "bash"], capture_output=True, text=True).stdout
    words = {"_GMX_COMPLETE": "bash_complete", "COMP_WORDS": "gmx init sam", "COMP_CWORD": "2"}
    done = subprocess.run(
        [Path(sys.executable).with_name("gmx")], env=os.environ | words, capture_output=True, text=True
    )
    assert "_GMX_COMPLETE" in script and done.stdout.split() == ["plain,sampling-plan"]


def pythons():
    """The interpreters at hand that gmx supports, oldest first."""
    found = {sys.version_info[:2]: sys.executable}
    others = [shutil.which(f"python3.{minor}") for minor in range(11, 20)]
    for python in filter(None, [*others, *Path.home().glob(".pyenv/versions/3.*/bin/python")]):
        done = subprocess.run(
            [python, "-c", "import sys, ensurepip; print(*sys.version_info[:2])"], capture_output=True
        )
        if done.returncode == 0:
            found.setdefault(tuple(map(int, done.stdout.split())), python)
    return [found[version] for version in sorted(found) if version >= (3, 11)]


@pytest.mark.parametrize(("source", "python"), [("wheel", 0), pytest.param("git", -1, marks=pytest.mark.slow)])
def test_installed_outside_the_checkout(tmp_path, source, python):
    def run(*arguments, folder=tmp_path):
        return subprocess.run(arguments, cwd=folder, capture_output=True, text=True, timeout=500)

    copy, tools = tmp_path / "copy", tmp_path / "env" / "bin"
    shutil.copytree(ROOT / "gmx", copy / "gmx", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "./copy").check_returncode()
        target = next(tmp_path.glob("*.whl"))
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-mx"],
        ):
            run("git", *step, folder=copy).check_returncode()
        target = f"git+{copy.as_uri()}"
    run(pythons()[python], "-m", "venv", "env").check_returncode()
    run(tools / "pip", "install", "--no-compile", target).check_returncode()
    shutil.rmtree(copy)
    for kind in KINDS:
        (tmp_path / f"{kind}.yaml").write_text(run(tools / "gmx", "init", kind).stdout)
    assert run(tools / "gamma-minimax", "solve", *(f"{kind}.yaml" for kind in KINDS)).stdout.count("solved") == len(
        KINDS
    )
    assert run(tools / "python", "-m", "gmx", "solve", "moment-bound.yaml", "--prove").returncode == 0
    for option, extra in (("--plot=a.png", "[plot]"), ("--cluster=tcp://127.0.0.1:1", "[cluster]")):
        refused = run(tools / "gmx", "solve", "decision.yaml", option)
        assert refused.returncode == 2 and extra in refused.stderr
    shutil.rmtree(tmp_path / "env")
