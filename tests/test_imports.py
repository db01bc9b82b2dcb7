"""The package's imports point one way."""

import ast
import graphlib
import importlib.util

from problems import ROOT

# Each may import those after it. The modules at the top of the package come last, and import no layer.
LAYERS = [
    "fitting",
    "api",
    "eager",
    "autograd",
    "preparing",
    "calling",
    "tracing",
    "functions",
    "control",
    "runtime",
    "backends",
    "solver",
    "model",
    "graph",
    "methods",
]
PACKAGE = "torch_odesens"
# These stand above the package, and import only its public names and those of them that come after.
IMPORTERS = ["petab", "sbml"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / PACKAGE).rglob("*.py")
}


def imported_by(source, package):
    """The package's modules that `source` imports, also inside functions and for type checking."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                if f"{base}.{alias.name}" in FILES:
                    yield f"{base}.{alias.name}"
                elif base in FILES:
                    yield base


def imports():
    for module, path in FILES.items():
        for target in imported_by(path.read_text(), ".".join(path.parent.relative_to(ROOT).parts)):
            yield module, target


def depth(module):
    if module == PACKAGE:
        return -1
    part = module.split(".")[1]
    if part in IMPORTERS:
        return IMPORTERS.index(part) - len(IMPORTERS) - 1
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def test_every_spelling_of_an_import_is_seen():
    source = "import torch, torch_odesens.graph\nfrom .. import api, solve\ndef f():\n    from ..errors import Status"
    wanted = {PACKAGE, f"{PACKAGE}.graph", f"{PACKAGE}.api", f"{PACKAGE}.errors"}
    assert set(imported_by(source, f"{PACKAGE}.model")) == wanted


def test_every_folder_is_a_layer():
    folders = {module.split(".")[1] for module, path in FILES.items() if path.parent.name != PACKAGE}
    assert folders <= {*LAYERS, *IMPORTERS}


def test_the_importers_use_only_the_public_names():
    assert [f"{module} imports {target}" for module, target in imports() if depth(module) < -1 < depth(target)] == []


def test_no_layer_imports_one_above_it():
    assert [f"{module} imports {target}" for module, target in imports() if depth(target) < depth(module)] == []


def test_no_files_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter()
    for module, target in imports():
        order.add(module, target)
    assert f"{PACKAGE}.errors" in order.static_order()
