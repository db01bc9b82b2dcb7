"""The manual's code runs, its links lead somewhere, and it covers the interface."""

import ast
import doctest
import inspect
import re

import pytest
from problems import ROOT, import_pyro

import torch_odesens

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
REFERENCE = BLOCK.sub("", (ROOT / "docs/reference.md").read_text())


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_code_blocks(page, torchs_default_dtype):
    names = {}
    for block in BLOCK.findall(page.read_text()):
        if "import pyro" in block:
            import_pyro()
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], anchor


@pytest.mark.parametrize("name", torch_odesens.__all__)
def test_each_public_name_has_an_example_that_runs(name, torchs_default_dtype):
    example = doctest.DocTestParser().get_doctest(getattr(torch_odesens, name).__doc__, {}, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed


def names_in(text):
    return re.findall(r"`(\w+)[`(]", text)


def table_after(heading, header):
    """The cells of the rows of the reference's first table after `heading` whose first column is `header`."""
    table = REFERENCE.split(f"\n## {heading}")[1].split(f"\n| {header} |")[1].split("\n\n")[0]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in table.splitlines()[2:]]


def test_the_reference_names_everything_public():
    for name in [*torch_odesens.__all__, *inspect.signature(torch_odesens.solve).parameters]:
        assert f"`{name}" in REFERENCE, name
    # A function or a class has a heading, and an error has a row. The rest are results, or the errors' base.
    entries = names_in("\n".join(re.findall(r"^(?:#+ .*|\| [^|]*)", REFERENCE, re.M)))
    described_in_place = {"Solution", "Sensitivities", "Status", "SolveError", "check_jacobians"}
    assert set(torch_odesens.__all__) - set(entries) <= described_in_place


def test_the_reference_has_the_options_of_solve_and_their_defaults():
    options = dict(list(inspect.signature(torch_odesens.solve).parameters.items())[3:])
    rows = table_after("`solve(", "option")
    assert sorted(name for row in rows for name in names_in(row[0])) == sorted(options)
    for names, default, *_ in rows:
        if re.fullmatch(r"`[^`]+`", default):
            assert options[names_in(names)[0]].default == ast.literal_eval(default.strip("`")), names


def test_the_reference_has_the_attributes_of_a_solution():
    solution = torch_odesens.solve(lambda t, y: -y, 1.0, [0, 1])
    rows = {name: row[1] for row in table_after("`solve(", "attribute") for name in names_in(row[0])}
    assert set(rows) == {name for name in dir(solution) if not name.startswith("_")}
    assert set(names_in(rows["stats"])) >= set(solution.stats)


def test_the_reference_has_each_failures_status():
    documented = dict(re.findall(r"`(\w+)` = (-\d+)", REFERENCE))
    assert documented == {status.name: str(status.value) for status in torch_odesens.Status if status < 0}
