from pathlib import Path
from xml.etree import ElementTree

import pytest
from support import CANTELLI

from gmx.problems import KINDS, starter


def checked(command, text, *options):
    Path("a.yaml").write_text(text)
    return command("check", "a.yaml", *options)


@pytest.mark.parametrize(
    ("expect", "code"),
    [
        ("max: {near: 0.2, within: 0}", 0),
        ("max: {near: 0.21, within: 0.02}", 0),
        ("max: {near: 0.21, within: 0.005}", 1),
        ("max.exact: 1/5", 0),
        ("max.exact: 1/4", 1),
        ("solution.max.points.x: {near: [-0.5, 2], within: 1e-9}", 0),
        ("solution.max.points.x: {near: [-0.5], within: 1e-9}", 1),
        ("guarantee: exact", 0),
        ("status: infeasible", 1),
        ("no.such.path: 1", 1),
        ("max: {near: 0.2}", 2),
    ],
)
def test_expectations(command, expect, code):
    assert checked(command, CANTELLI + f"expect:\n  {expect}\n").code == code


def test_solved_is_expected_unless_another_status_is_named(command):
    infeasible = CANTELLI + "where: [x >= 1]\n"
    assert checked(command, infeasible).code == 1
    assert checked(command, infeasible + "expect: {status: infeasible}").code == 0


def test_a_difference_shows_expected_against_found_and_reaches_junit(command):
    Path("good.yaml").write_text(CANTELLI)
    Path("bad.yaml").write_text("problem: [")
    code, out, _ = checked(command, CANTELLI + "expect: {max.exact: 1/4}", "good.yaml", "bad.yaml", "--junit", "a.xml")
    assert code == 2 and ["max.exact", "1/4", "1/5"] in [line.split() for line in out.splitlines()]
    suite = ElementTree.parse("a.xml").find("testsuite")
    assert [suite.get(count) for count in ("tests", "failures", "errors")] == ["3", "1", "1"]
    assert "expected 1/4, found 1/5" in suite.find("testcase/failure").text


@pytest.mark.parametrize("kind", KINDS)
def test_update_appends_a_block_that_holds_at_another_tolerance(command, kind):
    assert checked(command, starter(kind), "--update").code == 0
    written = Path("a.yaml").read_text()
    assert written.startswith(starter(kind) + "expect:\n") and "near" in written
    assert command("check", "a.yaml", "--set", "solver.tolerance=1e-8").code == 0
    assert "unchanged" in command("check", "a.yaml", "--update").out and Path("a.yaml").read_text() == written


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")]
)
def test_update_changes_only_what_is_stale(command, encoding, newline):
    block = "expect:   # für CI\n    # Cantelli\n    max.exact: {}  # checked\n\n"
    block += "    max: {{near: 1/5, within: 1e-3}}\n# end\n"
    before, after = (
        (block.format(ratio) + CANTELLI).replace("\n", newline).encode(encoding) for ratio in ("1/4", "1/5")
    )
    Path("a.yaml").write_bytes(before)
    assert command("check", "a.yaml", "--update").code == 0 and Path("a.yaml").read_bytes() == after


@pytest.mark.parametrize(
    "text",
    [
        CANTELLI.rstrip(),
        CANTELLI + "expect:\n",
        CANTELLI + "expect: {max: {near: 7, within: 1}}\n",
        "---\n" + CANTELLI + "...\n",
        "{problem: moment-bound, theta: {x: [0, 1]}, bound: E(x)}\n",
        CANTELLI + "sweep: {moments.Var(x): [1, 2]}\n",
    ],
)
def test_update_in_other_layouts(command, text):
    assert checked(command, text, "--update").code == 0
    assert "near" in Path("a.yaml").read_text() and command("check", "a.yaml").code == 0


def test_update_records_no_open_bracket(command):
    text = starter("logistic-design") + "solver: {max_levels: 1}\n"
    assert checked(command, text, "--update").code == 4 and Path("a.yaml").read_text() == text
