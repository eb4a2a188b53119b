"""The manual's code runs, its links lead somewhere, and its generated page is current."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from regqn.ampl.solution import CODES
from regqn.casadi.solver import RETURN_STATUSES
from regqn_backend.methods import METHODS
from regqn_backend.status import Status

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL))


def shown_messages(page):
    """The output that a page shows, less the table of iterates, which rounding can change."""
    for block in re.findall(r"^```text\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL):
        yield " ".join(line for line in block.splitlines() if not line.startswith((" ", "...")))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code(page), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert run.returncode == 0, run.stderr
    for message in shown_messages(page):
        assert message in " ".join(run.stdout.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", read(page), flags=re.MULTILINE | re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in read(PAGES[0])] == []


def test_the_options_page_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "generate_options.py"))
    assert read(ROOT / "docs" / "options.md") == generator["page"]()


def test_the_pages_that_the_source_names_exist():
    sources = [
        path for root in ("adapters", "backend", "models") for path in (ROOT / root).rglob("*.py")
    ]
    named = {name for path in sources for name in re.findall(r"docs/[\w-]+\.md", read(path))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("status", Status)
def test_the_table_of_statuses_has_the_codes(status):
    rows = [line.split("|") for line in read(ROOT / "docs" / "statuses.md").splitlines()]
    (row,) = [row for row in rows if len(row) > 7 and row[2].strip() == str(status.code)]
    assert f"`{RETURN_STATUSES[status][0]}`" in row[3]
    assert status is Status.STOPPED or int(row[6]) == CODES[status]  # only a callback stops a run


def test_every_method_is_described():
    page = read(ROOT / "docs" / "methods.md")
    assert [name for name in METHODS if f"`{name}`" not in page] == []
