"""Specs and CSV files as people save them."""

import re
from fractions import Fraction

import pytest
from support import CANTELLI, assert_holds

import gmx

FIFTH = Fraction(1, 5)


def solve_bytes(folder, data):
    (folder / "spec.yaml").write_bytes(data)
    return gmx.solve(folder / "spec.yaml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    result = solve_bytes(tmp_path, (CANTELLI + "title: Mäuse\n").replace("\n", newline).encode(encoding))
    assert (result.max.exact, result.title) == (FIFTH, "Mäuse")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (": ", ":\t"),
        ("  ", "\t"),
        ("  ", "\u00a0\u00a0"),
        ("\n", "  \n\n"),
        ("problem: moment-bound", "---\nProblem: Moment_Bound"),
        ("[-inf, inf]", "[−∞, .Inf]"),
        ("P(x >= 2)", "P[x ≥ 200%]"),
        ("Var(x): 1", "E[x²]: 1e0"),
        ("Var(x): 1", "power: [0, 010/10]"),
        ("Var(x): 1", "SD(x): [max(1, 0), min(1, 2)]"),
    ],
)
def test_other_ways_to_type_it(tmp_path, old, new):
    assert_holds(solve_bytes(tmp_path, CANTELLI.replace(old, new).encode()).max, 0.2)


@pytest.mark.parametrize(
    ("old", "new", "place", "words"),
    [
        ("sense", "sens", "8:1", "Did you mean 'sense'"),
        ("sense: max", "sense: most", "8:8", "both"),
        ("Var(x): 1", "Var(x): 1\n  Var(x): 2", "7:3", "line 6"),
        ("Var(x): 1", "Var(x): 1,5", "6:1", "comma"),
        ("Var(x): 1", "Var(x): [2, 1]", "6:1", "lower end first"),
        ("E(x): 0", "E(x): [0, 1]", "6:3", "mean"),
        ("  E(x): 0\n  Var(x): 1\n", "E(x): 0\n", "5:1", "Indent it"),
        ("E(x): 0", "E(x): 2%-4%", "5:9", "[2%, 4%]"),
        ("Var(x): 1", "Var(x): <= 3", "6:11", "[0, 3]"),
        ("Var(x): 1", "Var(x): >3%", "6:", "[low, high]"),
        ("x >= 2", "|x| >= 2", "7:8", "abs(x)"),
        ("[-inf, inf]", "{values: [A, B]}", "3:16", "category"),
        ("x >= 2", "z >= 2", "7:8", "'z'"),
        ("[-inf, inf]", "[-inf, inf", "", "]"),
        ("moment-bound", "moments", "1:10", "moment-bound"),
        ("sense: max", "sense: !!python/object/apply:os.getcwd []", "8:8", ""),
    ],
)
def test_an_error_has_its_place_and_remedy(tmp_path, old, new, place, words):
    with pytest.raises(gmx.SpecError) as refusal:
        solve_bytes(tmp_path, CANTELLI.replace(old, new).encode())
    assert re.match(rf".*spec\.yaml:(?={place})\d+:\d+: ", str(refusal.value))
    assert words in refusal.value.message


@pytest.mark.parametrize(("encoding", "words"), [("cp1251", "Предел"), ("gbk", "上限值"), ("cp932", "限界")])
def test_another_code_page_is_refused_unless_it_is_only_in_comments(tmp_path, encoding, words):
    assert solve_bytes(tmp_path, f"# {words}\n{CANTELLI}".encode(encoding)).max.exact == FIFTH
    with pytest.raises(gmx.SpecError, match="spec.yaml:9:1: .*as UTF-8"):
        solve_bytes(tmp_path, f"{CANTELLI}title: {words}".encode(encoding))


READERS = {
    "observations": (
        "problem: moment-bound\ntheta: {x: [-inf, inf]}\nbound: P(x >= 4)\nsense: max\n"
        "moments:\n  like: {data: table.csv, column: x, order: 2}\n",
        [["id", "x"], ["1", "1.5"], ["2", "2.5"], ["3", "2.5"], ["4", "1.5"]],
        lambda result: result.max.exact == Fraction(1, 17),
    ),
    "candidates": (
        "problem: optimal-design\ncandidates: table.csv\nmodel: {terms: [1, x, y]}\ncriterion: D\n",
        [["x", "y"], ["-0.5", "0"], ["0.5", "0"], ["0", "1.5"], ["0", "0.25"]],
        lambda result: result.solution["points"] == {"x": [-0.5, 0, 0.5], "y": [0, 1.5, 0]},
    ),
    "outcomes": (
        "problem: nominal-distribution\noutcomes: table.csv\n",
        [["name", "low", "high"], ["grün", "0.1", "0.5"], ["b", "0.5", "0.9"]],
        lambda result: (result.solution["outcomes"], result.solution["probabilities"]) == (["grün", "b"], [0.3, 0.7]),
    ),
}


def joined(rows, separator=",", newline="\n"):
    return newline.join(separator.join(row) for row in rows) + newline


SAVED_AS = {
    "clean": lambda rows: joined(rows).encode(),
    "excel-utf8": lambda rows: joined(rows, newline="\r\n").encode("utf-8-sig"),
    "excel-unicode": lambda rows: joined(rows, "\t", "\r\n").encode("utf-16"),
    "excel-german": lambda rows: joined(rows, ";", "\r\n").replace(".", ",").encode("cp1252"),
    "separator-line": lambda rows: ("sep=;\n" + joined(rows, ";")).encode(),
    "quoted-decimal-commas": lambda rows: joined([[f'"{c}"' for c in row] for row in rows]).replace(".", ",").encode(),
    "title": lambda rows: ("Trial of March 2024\n\n" + joined(rows)).encode(),
    "padded-title": lambda rows: joined([["Report"] + [""] * (len(rows[0]) - 1), *rows], ";").encode(),
    "empty-rows": lambda rows: joined([*rows[:2], [""] * len(rows[0]), *rows[2:], [], []]).encode(),
    "empty-columns": lambda rows: joined([["", *row, ""] for row in rows]).encode(),
    "pasted-from-markdown": lambda rows: f"```csv\n{joined(rows)}```\n".encode(),
    "spaces": lambda rows: joined(rows, " , ").rstrip().encode(),
}


def solve_with_table(folder, reader, data):
    (folder / "table.csv").write_bytes(data)
    return solve_bytes(folder, READERS[reader][0].encode())


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("reader", READERS)
def test_a_saved_table_reads_like_a_clean_one(tmp_path, reader, way):
    _, rows, is_right = READERS[reader]
    assert is_right(solve_with_table(tmp_path, reader, SAVED_AS[way](rows)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("id;x\n1;1,250\n2;3,500\n", "table.csv:2:1: .*decimals or thousands"),
        ("id,x\n1,1.5\n2,2,5\n", "table.csv:3:1: .*decimal comma"),
        ("id,x\n1,1.5\n2,n/a\n", "table.csv:3:1: 'n/a'"),
        ("id,x\n1,1.5\n2,\n", "table.csv:3:1: .*empty cell"),
        ("id,x\n1,\n2,\n", "table.csv:2:1: .*empty cell"),
        ("id,x\n1,1\n2,3\nTotal,4\n", "table.csv:4:1: .*summary"),
        ("id,xs\n1,1.5\n", "spec.yaml:6:.*Did you mean 'xs'"),
        ("", "table.csv:1:1: no row"),
        ("PK\x03\x04", "table.csv:1:1: .*as CSV"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, data, message):
    with pytest.raises(gmx.SpecError, match=message):
        solve_with_table(tmp_path, "observations", data.encode())


def test_a_column_that_numbers_the_candidates_is_no_factor(tmp_path):
    result = solve_with_table(tmp_path, "candidates", b"Run,x,y\n1,0,0\n2,0,1\n3,1,0\n")
    assert list(result.solution["points"]) == ["x", "y"]


@pytest.mark.parametrize("reader", READERS)
def test_the_result_carries_its_data(tmp_path, reader):
    _, rows, is_right = READERS[reader]
    result = solve_with_table(tmp_path, reader, SAVED_AS["clean"](rows))
    (tmp_path / "table.csv").unlink()
    assert is_right(gmx.solve(result.to_dict()["spec"]))
