"""Every example in the manual is run, and every link leads somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT, SPECS

PAGES = {
    str(path.relative_to(ROOT)): path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def shell(line, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "80"}
    done = subprocess.run(line, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def shape(text):
    """Without the numbers, whose last digits vary between machines."""
    return [re.sub(r"\s*[-+±]?[0-9][-0-9.e]*", "#", line).split() for line in text.splitlines()]


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if BLOCK.search(text)])
def test_examples(page, tmp_path):
    shutil.copytree(SPECS, tmp_path / "specs")
    for language, text in BLOCK.findall(PAGES[page]):
        if language == "yaml" and re.search("(?m)^problem:", text):
            spec = named[1] if (named := re.match(r"# (\S+\.yaml)", text)) else "example.yaml"
            (tmp_path / spec).write_text(text)
            shell(f"gmx check {spec}", tmp_path)
        elif language == "yaml":  # the CI job, here on a smaller folder
            shell(yaml.safe_load(text)["gmx"]["script"][-1].replace(" specs ", " specs/nominal "), tmp_path)
            assert (tmp_path / "report.xml").exists()
        elif language == "text":
            printed = shape(shell(f"gmx solve {spec} 2>&1", tmp_path))
            assert [line for line in shape(text) if line not in printed and line != ["..."]] == []
        elif language == "python":
            (tmp_path / "example.py").write_text(text)
            shell("python example.py", tmp_path)
        else:
            for line in text.splitlines():
                is_make = line.startswith("make ")  # these tests run under make, so its targets are only looked up
                shell(line.replace("make ", f"make -n -C '{ROOT}' ", 1) if is_make else line, tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", PAGES[page])):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
