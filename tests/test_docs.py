"""Runs the manual's examples, and follows its links."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import nnverify

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NEEDS = re.compile(r'needs="(\w+)"')
RUNNABLE = re.compile(r"^```python|^\$ (nnverify|smc) ", re.MULTILINE)


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "nnverify":
        return nnverify(*arguments)
    command = [sys.executable, "-c", "from smc_engine.cli import main; main()", *arguments]
    run = subprocess.run(command, capture_output=True, text=True)
    return run.returncode, run.stdout, run.stderr


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if RUNNABLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, folder):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    run_blocks(page, [block for block in blocks if not NEEDS.search(block[1])])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if NEEDS.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run_with_the_blocks_that_need_other_packages(page, folder):
    text = page.read_text("utf-8")
    for module in NEEDS.findall(text):
        pytest.importorskip(module, reason=f"{module} is no dependency, and is not installed")
    run_blocks(page, BLOCK.findall(text))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a folder that holds what the demos write."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "nnverify" / "demo", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def run_blocks(page, blocks):
    """Python blocks share a namespace. A block with `title="NAME"` is written to that file."""
    namespace = {"__name__": "example"}
    for language, attributes, code in blocks:
        if title := re.search(r'title="(.+)"', attributes):
            Path(title[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            pattern = r"^\$ ((?:nnverify|smc) .*)\n(Verdict: \w+|sat$|unsat$)?"
            for line, shown in re.findall(pattern, code, re.MULTILINE):
                status, out, err = run_command(line)
                assert (status, out[: len(shown)]) == (0, shown), f"{line}\n{err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
