"""The manual runs, and says what the code does."""

import ast
import importlib
import pkgutil
import re

import pytest

from docs import build_api
from mdmjax import _numerics, polytopes
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def code_of(page):
    """The page's Python blocks on their own lines, so that a traceback's line numbers are the page's."""
    text, code = text_of(page), ""
    for block in _BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text_of(p)], ids=lambda page: page.stem)
def test_every_python_block_runs(page, run_script):
    assert len(_BLOCK.findall(text_of(page))) == text_of(page).count("```python"), "a block would be skipped"
    run_script(code_of(page), page.stem)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), f"{file} does not exist"
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_worked_polytope_is_under_30_lines():
    assert _BLOCK.search(text_of("docs/extending.md"))[1].count("\n") < 30


def test_the_api_reference_is_current():
    assert text_of("docs/api.md") == build_api.reference(), "run: python -m docs.build_api"


def test_every_public_name_has_a_docstring():
    assert [name for name, value in build_api.public_objects() if not build_api.docstring(value)] == []


def test_each_result_of_the_paper_names_tests_that_exist():
    rows = [line for line in text_of("docs/paper.md").splitlines() if line.startswith("| ")][1:]
    assert rows
    for row in rows:
        named = re.findall(r"`(tests/[\w/]+\.py)::(\w+)`", row)
        assert named, f"no test in: {row}"
        for file, test in named:
            assert test in [getattr(node, "name", None) for node in ast.parse(text_of(file)).body]


@pytest.mark.parametrize("package", [polytopes, _numerics], ids=lambda package: package.__name__)
def test_every_size_limit_is_stated(package):
    stated = re.findall(r"\d+(?:,\d{3})*", text_of("docs/polytopes.md").partition("## Size limits")[2])
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        for name, limit in vars(importlib.import_module(module.name)).items():
            assert not name.startswith("MAX_") or f"{limit:,}" in stated, f"{module.name}.{name} = {limit:,}"
