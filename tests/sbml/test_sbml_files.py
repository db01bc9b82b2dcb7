"""Files as people save them, submodels, and the limits."""

import math
import sys

import libsbml
import pytest
from model_files import document, load, save
from problems import tensor
from torch.testing import assert_close

import torch_odesens
from torch_odesens import sbml

TEXT = libsbml.writeSBMLToString(document(parameters={"x": 1.0, "k": 2.0}, rates={"x": "-k"}))
LEVEL_3 = "http://www.sbml.org/sbml/level3/version1"


def written(folder, text, name="model.xml", encoding="utf-8"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def with_package(text, name, required, version=1):
    attributes = f'xmlns:{name}="{LEVEL_3}/{name}/version{version}" {name}:required="{required}"'
    return text.replace("<sbml ", f"<sbml {attributes} ")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_paths(tmp_path, encoding):
    text = "\n" + TEXT.replace('id="main"', 'id="main" name="Modèle"').replace("\n", "\r\n")
    assert sbml.load(written(tmp_path, text, "mes modèles/é 1.xml", encoding)).defaults["k"] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY two "2">]><sbml ').replace('"2"/', '"&two;"/'), "entities"),
        (TEXT.replace("<sbml ", '<!DOCTYPE sbml SYSTEM "own.dtd"><sbml ').replace('"2"/', '"1&two;"/'), "entities"),
        (TEXT.replace('value="2"', 'value="2,5"'), r"line \d+.*value"),
        (TEXT.replace("listOfRules", "listOfRule"), "line"),
        (TEXT[:-20], "well-formed"),
        (TEXT.replace("<ci> k </ci>", "<apply><minus/>" * 2000 + "<ci> k </ci>" + "</apply>" * 2000), "nested deeper"),
        (TEXT.replace("<ci> k </ci>", "<apply><plus/>" + "<ci> k </ci>" * 50_000 + "</apply>"), "more than the limit"),
    ],
    ids=["entity", "outside entity", "comma", "misspelled", "cut", "deep", "wide"],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"model\.xml.*{message}"):
        sbml.load(written(tmp_path, text))


@pytest.mark.parametrize(
    "formula",
    [
        "<apply><minus/>" * 900 + "<ci> k </ci>" + "</apply>" * 900,
        "<apply><plus/><ci> k </ci>" + "<cn> 0 </cn>" * 9000 + "</apply>",
    ],
    ids=["deep", "wide"],
)
def test_formulas_within_the_limits(tmp_path, formula):
    assert_close(sbml.load(written(tmp_path, TEXT.replace("<ci> k </ci>", formula)))([1.0])[0], tensor(-1))


def test_functions_that_explode_or_call_themselves(tmp_path):
    doubling = {"f0": "lambda(x, sin(x))"} | {f"f{k + 1}": f"lambda(x, f{k}(f{k}(x)))" for k in range(40)}
    for functions in doubling, {"f40": "lambda(x, f40(x))"}:
        with pytest.raises(ValueError, match="limit"):
            load(tmp_path, parameters={"x": 1.0}, functions=functions, rates={"x": "f40(x)"})


def test_packages(tmp_path):
    objective = '<fbc:objective fbc:id="o" fbc:type="maximize"/>'
    objectives = f'<fbc:listOfObjectives fbc:activeObjective="o">{objective}</fbc:listOfObjectives></model>'
    with pytest.raises(NotImplementedError, match="flux balance"):
        sbml.load(written(tmp_path, with_package(TEXT, "fbc", "false", 2).replace("</model>", objectives)))
    with pytest.raises(NotImplementedError, match="package qual"):
        sbml.load(written(tmp_path, with_package(TEXT, "qual", "true")))
    assert sbml.load(written(tmp_path, with_package(TEXT, "layout", "false"))).defaults["k"] == 2


def test_functions_that_an_annotation_defines(tmp_path):
    made = document(
        parameters={"x": 0.0, "y": None}, functions={"f": "lambda(a, NaN)"}, rates={"x": "3"}, rules={"y": "f(x)"}
    )
    annotate = made.getModel().getFunctionDefinition(0).setAnnotation
    annotate(
        '<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/>'
    )
    assert sbml.load(save(made, tmp_path / "model.xml"))([1.0], ["y"]) == 3
    annotate('<distribution xmlns="http://sbml.org/annotations/distribution" definition="normal"/>')
    with pytest.raises(NotImplementedError, match="random"):
        sbml.load(save(made, tmp_path / "model.xml"))


def composed(source, copies=1):
    """Its parameter k replaces that of the first submodel."""
    submodels = "".join(f'<comp:submodel comp:id="part{k}" comp:modelRef="inner"/>' for k in range(copies))
    replaced = '<comp:replacedElement comp:submodelRef="part0" comp:idRef="k"/>'
    return f"""<sbml xmlns="{LEVEL_3[:-1]}2/core" level="3" version="2"
      xmlns:comp="{LEVEL_3}/comp/version1" comp:required="true">
      <model id="main">
        <listOfParameters><parameter id="k" value="5" constant="true">
          <comp:listOfReplacedElements>{replaced}</comp:listOfReplacedElements>
        </parameter></listOfParameters>
        <comp:listOfSubmodels>{submodels}</comp:listOfSubmodels>
      </model>
      <comp:listOfExternalModelDefinitions>
        <comp:externalModelDefinition comp:id="inner" comp:source="{source}" comp:modelRef="main"/>
      </comp:listOfExternalModelDefinitions></sbml>"""


def test_submodels_in_other_files(tmp_path):
    written(tmp_path, TEXT, "é parts/inner.xml", "utf-16")
    model = sbml.load(written(tmp_path, composed("é%20parts/inner.xml", 2)))
    assert_close(model([1.0], ["part0__x", "part1__x"])[0], tensor(-4, -1))
    assert math.isclose(model([1.0], ["part0__x"], {"k": 1.5}), -0.5)


def test_bad_submodels(tmp_path):
    written(tmp_path, TEXT.replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY two "2">]><sbml '), "entity.xml")
    written(tmp_path, TEXT, "0.xml")
    for k in range(15):
        written(tmp_path, composed(f"{k}.xml", 2), f"{k + 1}.xml")
    for source, message in ("entity.xml", "entities"), ("model.xml", "contain themselves"), ("15.xml", "limits"):
        with pytest.raises(ValueError, match=message):
            sbml.load(written(tmp_path, composed(source)))
    with pytest.raises(NotImplementedError, match="not downloaded"):
        sbml.load(written(tmp_path, composed("urn:example:model")))


@pytest.mark.parametrize(("package", "missing"), [("sbml", "libsbml"), ("petab", "petab")])
def test_without_the_extra_the_error_says_what_to_install(monkeypatch, package, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, f"torch_odesens.{package}", raising=False)
    with pytest.raises(ImportError, match=r"torch_odesens\[sbml\]"):
        __import__(f"{torch_odesens.__name__}.{package}")
