import csv
import io
import json
import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from support import CANTELLI, CASES, GMX, ROOT, SPECS, process

DOSES = SPECS / "dose-design" / "fourteen-subjects.yaml"
RISK = -0.0182151935
SLOW = [DOSES, "--set", "rule.n=26"]
HOSTILE = "=1+1 [bold red]x[/] \x1b[31m <a href='b'>&amp; $\\frac$"


def holds_risk(result):
    return float(result["value"]["lower"]) <= RISK + 3e-9 and float(result["value"]["upper"]) >= RISK - 3e-9


def test_answer_on_stdout_and_levels_on_stderr(command):
    code, out, err = command("solve", DOSES)
    assert code == 0
    assert err.split("\n")[0].split() == ["level", "points", "rules", "lower", "upper", "gap", "best", "time"]
    assert re.search(r"41\.2\d +4 +28\.6%", out) and "Worst prior" in out and "high end" in out
    assert "\x1b" not in out + err
    assert command("solve", DOSES, "-q").err == ""


def test_json_has_the_contract_fields_and_repeats(command):
    def without_times(text):
        return re.sub(r'"seconds": [0-9.e-]+', "", text)

    first, second = command("solve", DOSES, "--json"), command("solve", DOSES, "--json")
    fields = {"format", "gmx", "problem", "status", "guarantee", "value", "solution", "worst_prior", "levels"}
    assert fields | {"evidence", "spec", "seconds"} <= first.json.keys()
    assert holds_risk(first.json) and without_times(first.out) == without_times(second.out)


def test_output_file_equals_json(command):
    printed = command("solve", DOSES, "--json", "-o", "result.json").json
    assert json.loads(Path("result.json").read_text()) == printed and os.listdir() == ["result.json"]


def test_a_result_never_overwrites_its_spec(command):
    Path("a.yaml").write_text(CANTELLI)
    assert command("solve", "a.yaml", "-o", "a.yaml").code == 2 and Path("a.yaml").read_text() == CANTELLI


def test_set_changes_adds_and_removes(command):
    Path("a.yaml").write_text(CANTELLI + "let: {k: 2}\n")
    settings = ["bound=P(x >= k)", "let.k=3", "moments.Var(x)=[0, 9]", "sense=null"]
    result = command("solve", "a.yaml", "--json", *(f"--set={setting}" for setting in settings)).json
    assert result["max"]["lower"] <= 0.5 <= result["max"]["upper"] and "min" in result
    assert "Did you mean 'sense'" in command("solve", "a.yaml", "--set", "sence=min").err


def test_standard_input():
    assert process("solve", "-", "--json", input=CANTELLI).json["max"]["exact"] == "1/5"


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ([CASES / "logistic" / "infeasible.yaml"], 3, "E(beta^2)"),
        ([DOSES, "--set", "risk.criterion={c: [1, 0]}"], 3, "beta"),
        ([DOSES, "--set", "solver.max_levels=2"], 4, "max_levels"),
        ([*SLOW, "--set", "solver.time_limit=0.01"], 4, "time_limit"),
        (["missing.yaml"], 2, "missing.yaml:1:1: cannot read"),
        ([DOSES, "--json", "--csv"], 2, "exclude"),
        ([DOSES, "--plot", "picture.gif"], 2, ".png"),
        ([DOSES, "-o", "no/folder.json"], 2, "folder does not exist"),
        ([DOSES, "-o", "result.xlsx"], 2, "JSON or CSV"),
        ([ROOT / "tests" / "saved" / "format1-decision.json"], 2, "gmx verify"),
        ([DOSES, "--frobnicate"], 2, "--frobnicate"),
    ],
)
def test_exit_codes(command, arguments, code, words):
    outcome = command("solve", *arguments)
    assert outcome.code == code and words in outcome.out + outcome.err


def test_a_limit_keeps_the_best_bracket(command):
    result = command("solve", DOSES, "--set", "solver.max_levels=3", "--json").json
    assert result["status"] == "limit" and len(result["levels"]) == 3 and holds_risk(result)


def test_ctrl_c_keeps_the_best_bracket(tmp_path):
    arguments = [*GMX, "solve", *map(str, SLOW), "-o", tmp_path / "result.json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
        assert running.stderr.readline().startswith("level") and running.stderr.readline()
        running.send_signal(signal.SIGINT)
        out, err = running.communicate(timeout=100)
    result = json.loads((tmp_path / "result.json").read_text())
    assert (running.returncode, result["status"]) == (130, "limit") and "Interrupted" in out and "Traceback" not in err
    assert -1 < result["value"]["lower"] < result["value"]["upper"] < 0


def on_terminal(*arguments, **variables):
    reader, writer = pty.openpty()
    environment = {k: v for k, v in os.environ.items() if k != "NO_COLOR"} | {"TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen([*GMX, *map(str, arguments)], stdout=writer, stderr=writer, env=environment | variables):
        os.close(writer)
        chunks = []
        try:
            while chunk := os.read(reader, 65536):
                chunks.append(chunk)
        except OSError:  # how Linux says that the other side has closed
            pass
    os.close(reader)
    return b"".join(chunks).decode()


def test_a_terminal_gets_colour_within_80_columns():
    text = on_terminal("solve", DOSES)
    assert re.search(r"\x1b\[1;36m", text)
    assert max(map(len, re.split("[\r\n]", re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", text)))) <= 80


def test_a_summary_fits_the_terminal():
    text = on_terminal("solve", SPECS / "nominal", SPECS / "approximation", "-q", COLUMNS="200").split("\r\n")
    narrow = on_terminal("solve", SPECS / "nominal", SPECS / "approximation", "-q", COLUMNS=str(len(text[1]) - 9))
    assert text[1].endswith("0.11") and narrow.split("\r\n")[2] == "    0.51, 0.23, 0.15, 0.11"


def test_no_color():
    assert not re.search(r"\x1b\[[0-9;]*3[0-8][0-9;]*m", on_terminal("solve", DOSES, NO_COLOR="1"))


def test_users_text_stays_text(command):
    spec = {"problem": "nominal-distribution", "title": HOSTILE, "outcomes": {HOSTILE: [0, 1], "b": [0, 1]}}
    Path("a.yaml").write_text(json.dumps(spec | {"expect": {"solution.outcomes": [HOSTILE, "c"]}}))
    shown = HOSTILE.replace("\x1b", "\\x1b")
    assert on_terminal("solve", "a.yaml", COLUMNS="200").count(shown) == 2
    assert command("solve", "a.yaml", "--json", "--plot", "a.svg").json["title"] == HOSTILE
    assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")
    (row,) = csv.DictReader(io.StringIO(command("solve", "a.yaml", "--csv").out))
    assert row["title"] == "'" + shown and row["solution.outcomes"].startswith("'=")
    assert "\x1b" not in command("check", "a.yaml", "--junit", "a.xml").out
    assert ElementTree.parse("a.xml").find(".//testcase").get("name").endswith(shown)


def test_a_run_sheet(command):
    rows = list(csv.DictReader(io.StringIO(command("solve", SPECS / "design" / "enzyme-kinetics.yaml", "--csv").out)))
    assert [row["run"] for row in rows] == [str(run) for run in range(1, 13)]
    assert [float(row["x"]) for row in rows] == pytest.approx([50 / 3] * 6 + [100] * 6, rel=1e-3)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_on_stdout_still_saves_the_result(tmp_path):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*GMX, "solve", DOSES, "-o", tmp_path / "a.json"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and b"No space" in done.stderr and b"Traceback" not in done.stderr
    assert holds_risk(json.loads((tmp_path / "a.json").read_text()))


def test_a_failed_write_keeps_the_old_file_and_prints_the_answer(tmp_path):
    import resource

    (tmp_path / "a.json").write_text("earlier")
    code, out, err = process(
        "solve",
        DOSES,
        "-o",
        tmp_path / "a.json",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)),
    )
    assert code == 2 and "cannot write" in err and "Use 4 doses" in out
    assert os.listdir(tmp_path) == ["a.json"] and (tmp_path / "a.json").read_text() == "earlier"


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"], ["init", "decision"]])
def test_help_imports_no_numerical_library(arguments):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "gmx", *arguments], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout
    assert not re.search(r"\| +(numpy|scipy|highspy|flint|matplotlib)\b", done.stderr)
