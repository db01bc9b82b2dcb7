"""Opens an SBML file: checks it against the limits, hands it to libSBML, and flattens its submodels."""

import codecs
import re
import tempfile
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

import libsbml

MOST_BYTES = 200_000_000
# libSBML recurses over nested elements, and over the operands of a sum, and would overflow the stack.
DEEPEST_ELEMENT = 1_000
LARGEST_FORMULA = 30_000
DEEPEST_SUBMODEL = 30
MOST_SUBMODELS = 2_000
MOST_COMPONENTS = 100_000  # the species, parameters, reactions, rules and events of all submodels

# The longer marks come first, since that of UTF-32 begins like that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# libSBML lists the last as a package, though it is part of the core. The functions of distrib are refused where used.
_UNDERSTOOD = {"comp", "distrib", "l3v2extendedmath"}
# Errors in notes, annotations and SBO terms, which have no bearing on the mathematics.
_COSMETIC = {10308, 10309, *range(10401, 10405), *range(10801, 10806)}
_DRAWING = {"layout", "render", "groups"}


def read_text(path: Path) -> str:
    """A file's text, in UTF-8, 16 or 32, with or without a byte-order mark.

    Ids and numbers are ASCII, so a legacy code page can spoil only letters in names and notes.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MOST_BYTES:,} bytes.")
    data = path.read_bytes()
    unmarked = "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    return data.decode(encoding, errors="replace").lstrip("\ufeff")


def _check_xml(text: str, path: Path) -> None:
    parser = expat.ParserCreate()
    counts: list[int] = []  # for each open element, how many had begun before it
    begun = 0

    def refuse(problem: str) -> None:
        raise ValueError(f"{path}, line {parser.CurrentLineNumber}: {problem}.")

    def enter(name: str, attributes: object) -> None:
        nonlocal begun
        counts.append(begun)
        begun += 1
        if len(counts) > DEEPEST_ELEMENT:
            refuse(f"elements are nested deeper than the limit of {DEEPEST_ELEMENT:,}")

    def leave(name: str) -> None:
        if begun - counts.pop() > LARGEST_FORMULA and name.rpartition(":")[2] == "math":
            refuse(f"a formula has more than the limit of {LARGEST_FORMULA:,} elements")

    def declare(name: str, outside: str | None, public: str | None, has_declarations: bool) -> None:
        if outside or has_declarations:
            refuse("XML entities are not expanded. Write their text in place, and remove the DOCTYPE")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = declare
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"{path} is not well-formed XML: {error}.") from None


def _raise_errors(document: libsbml.SBMLDocument, path: Path) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        is_cosmetic = error.getErrorId() in _COSMETIC or error.getPackage() in _DRAWING
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_cosmetic:
            raise ValueError(f"{path}, line {error.getLine()}: {' '.join(error.getMessage().split())}")


def _refuse_packages(document: libsbml.SBMLDocument, path: Path) -> None:
    if document.getLevel() < 3:
        return
    fbc = document.getModel() and document.getModel().getPlugin("fbc")
    if fbc and (fbc.getNumObjectives() or fbc.getNumFluxBounds()):
        raise NotImplementedError(f"{path} is a flux balance model (the package fbc), which is not supported.")
    spaces = document.getNamespaces()
    for uri in map(spaces.getURI, range(spaces.getLength())):
        package = re.fullmatch(r"http://www.sbml.org/sbml/level3/version\d+/(\w+)/version\d+", uri)
        if package and package[1] not in _UNDERSTOOD and document.getPackageRequired(uri):
            raise NotImplementedError(f"{path} needs the SBML package {package[1]}, which is not supported.")


def _parse(path: Path) -> libsbml.SBMLDocument:
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", read_text(path))
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    _check_xml(text, path)
    document = libsbml.readSBMLFromString(text)
    _refuse_packages(document, path)
    _raise_errors(document, path)
    return document


class _Composition:
    """The files of a model with submodels. libSBML would open them unchecked, so it is given checked copies."""

    def __init__(self, path: Path, document: libsbml.SBMLDocument) -> None:
        self.root = path
        self.documents = {path: document}
        self.sources: dict[tuple[Path, str], Path] = {}
        self.count = self.components = 0

    def visit(self, path: Path, name: str, depth: int) -> None:
        """Go through the model `name` of a file, or its main model, as flattening will."""
        self.count += 1
        if depth > DEEPEST_SUBMODEL or self.count > MOST_SUBMODELS or self.components > MOST_COMPONENTS:
            raise ValueError(
                f"{self.root}: the submodels contain themselves, or exceed the limits of {DEEPEST_SUBMODEL} levels, "
                f"{MOST_SUBMODELS:,} submodels and {MOST_COMPONENTS:,} components."
            )
        if path not in self.documents:
            self.documents[path] = _parse(path)
        model, comp = self.documents[path].getModel(), self.documents[path].getPlugin("comp")
        if comp and (external := comp.getExternalModelDefinition(name)):
            self.sources[path, name] = source = self._locate(path, external.getSource())
            return self.visit(source, external.getModelRef(), depth + 1)
        if name and not (model and model.getId() == name):
            model = comp and comp.getModelDefinition(name)
        if not model:
            raise ValueError(f"{path} has no model {name}, to which a submodel refers.")
        self.components += model.getNumSpecies() + model.getNumParameters() + model.getNumReactions()
        self.components += model.getNumRules() + model.getNumEvents()
        for submodel in model.getPlugin("comp").getListOfSubmodels() if comp else ():
            self.visit(path, submodel.getModelRef(), depth + 1)

    @staticmethod
    def _locate(path: Path, source: str) -> Path:
        name = re.sub(r"^file:(//)?", "", source)
        if re.match(r"[a-zA-Z][\w+.-]+:", name):
            raise NotImplementedError(f"{path}: submodels are not downloaded. Save {source} and refer to that file.")
        return (path.parent / (name if (path.parent / name).exists() else unquote(name))).resolve()

    def flatten(self) -> None:
        """Turn the root's document into one without submodels."""
        self.visit(self.root, "", 0)
        root = self.documents[self.root]
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        with tempfile.TemporaryDirectory() as folder:
            copies = {path: Path(folder, f"{k}.xml") for k, path in enumerate(self.documents)}
            for path, document in self.documents.items():
                comp = document.getPlugin("comp")
                for external in comp.getListOfExternalModelDefinitions() if comp else ():
                    source = self.sources.get((path, external.getId()))
                    external.setSource(copies[source].name if source else "unused.xml")
            for path in set(self.sources.values()):
                copies[path].write_text(libsbml.writeSBMLToString(self.documents[path]), encoding="utf-8")
            root.setLocationURI(f"file:{copies[self.root]}")
            if root.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
                _raise_errors(root, self.root)
                raise ValueError(f"{self.root}: libSBML cannot flatten the submodels.")


def read_document(path: Path) -> libsbml.SBMLDocument:
    """The file as a document with one model, and no submodels."""
    document = _parse(path)
    if document.getModel() is None:
        raise ValueError(f"{path} holds no model.")
    comp = document.getModel().getPlugin("comp")
    if comp and comp.getNumSubmodels():
        _Composition(path.resolve(), document).flatten()
    return document
