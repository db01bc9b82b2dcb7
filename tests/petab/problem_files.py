"""Writes small PEtab problems. Their model has A decaying at the rate k, with a source s: A' = s - k A."""

import yaml
from sbml.model_files import document, reaction, save

from torch_odesens import petab

# Bars stand for tabs.
VERSION_1 = {
    "parameter": ["parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate", "k|log10|0.01|100|0.5|1"],
    "condition": ["conditionId|A", "one|1"],
    "observable": ["observableId|observableFormula|noiseFormula", "a|A|0.5"],
    "measurement": ["observableId|simulationConditionId|time|measurement", "a|one|1|0.7", "a|one|2|0.3"],
}
VERSION_2 = {
    "parameter": ["parameterId|lowerBound|upperBound|nominalValue|estimate", "k|0.01|100|0.5|true"],
    "observable": VERSION_1["observable"],
    "measurement": ["observableId|experimentId|time|measurement", "a||1|0.7"],
}


def write(folder, version=1, parts=(), model=None, **tables):
    """Gives the YAML file. `tables` replace those above, and `parts` and `model` add to the model."""
    folder.mkdir(exist_ok=True)
    reactions = reaction("decay", ["A"], [], "C * k * A"), reaction("source", [], ["A"], "C * s * own", own=1.0)
    arguments = {"species": {"A": 2.0}, "parameters": {"k": 1.0, "s": 0.0}, "size": 2.0} | (model or {})
    save(document(*reactions, *parts, **arguments), folder / "model.xml")
    tables = (VERSION_1 if version == 1 else VERSION_2) | tables
    for name, lines in tables.items():
        (folder / f"{name}s.tsv").write_text(
            "".join(line.replace("|", "\t") + "\n" for line in lines), encoding="utf-8"
        )
    files = {f"{name}_files": [f"{name}s.tsv"] for name in tables}
    if version == 1:
        [parameters] = files.pop("parameter_files")
        content = {
            "format_version": 1,
            "parameter_file": parameters,
            "problems": [files | {"sbml_files": ["model.xml"]}],
        }
    else:
        content = {
            "format_version": "2.0.0",
            "model_files": {"m": {"location": "model.xml", "language": "sbml"}},
        } | files
    (folder / "problem.yaml").write_text(yaml.safe_dump(content))
    return folder / "problem.yaml"


def load(folder, *args, **more):
    return petab.load(write(folder, *args, **more))
