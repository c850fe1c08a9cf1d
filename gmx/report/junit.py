"""The outcomes of `gmx check` as JUnit XML, which CI servers display."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from gmx.report.files import whole_file
from gmx.report.screen import printable


class Case(NamedTuple):
    """`fault` is "failure" for a difference, "error" for a spec that could not be solved, or empty."""

    name: str
    group: str
    seconds: float
    fault: str = ""
    details: str = ""


def write_junit(path: Path, cases: Sequence[Case]) -> None:
    counts = {f"{fault}s": str(sum(case.fault == fault for case in cases)) for fault in ("failure", "error")}
    totals = {"name": "gmx check", "tests": str(len(cases)), **counts, "time": f"{sum(c.seconds for c in cases):.3f}"}
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals)
    for case in cases:
        names = {"classname": printable(case.group), "name": printable(case.name), "time": f"{case.seconds:.3f}"}
        element = ElementTree.SubElement(suite, "testcase", names)
        if case.fault:
            details = printable(case.details)
            ElementTree.SubElement(element, case.fault, message=details.split("\n")[0]).text = details
    ElementTree.indent(root)
    with whole_file(path, binary=True) as stream:
        ElementTree.ElementTree(root).write(stream, "utf-8", xml_declaration=True)
