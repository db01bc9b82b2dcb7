"""Tables as spreadsheets save them, and the messages for those that are wrong."""

import math

import pytest
from problem_files import VERSION_1, load, write

from torch_odesens import petab

HEADERS = {name: lines[0] for name, lines in VERSION_1.items()}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\t\t\n" + text.replace("\n", "\n\n\t \t\n")).encode(),
    "spaces and empty columns": lambda text: text.replace("\t", "\xa0\t ").replace("\n", " \t\t\n").encode(),
    "quotes": lambda text: "".join('"' + line.replace("\t", '"\t"') + '"\n' for line in text.splitlines()).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_tables_from_a_spreadsheet(tmp_path, way):
    path = write(tmp_path / "données 1")
    for table in path.parent.glob("*.tsv"):
        table.write_bytes(SAVED[way](table.read_text()))
    path.write_bytes(path.read_text().encode("utf-16"))
    problem = petab.load(str(path))
    assert problem.simulate(problem.nominal).tolist() == pytest.approx([math.exp(-0.5), math.exp(-1)])


@pytest.mark.parametrize(
    ("table", "row", "message"),
    [
        ("measurement", "a|one|1|0,7", "decimal point"),
        ("measurement", "a|one|1_0|0.7", "time is '1_0'"),
        ("measurement", "a|one|1|", "measurement is empty"),
        ("measurement", "a|one|-1|1", "before its experiment starts"),
        ("measurement", "a|two|1|0.7", "simulationConditionId is 'two'"),
        ("measurement", "b|one|1|0.7", "observableId is 'b'"),
        ("measurement", "a|one|1|0|7", "without a name"),
        ("measurement", 'a|one|1|"0.7', "quotation"),
        ("condition", "one|1,5", "decimal point"),
        ("condition", "one|typo", "typo is unknown"),
        ("parameter", "k|log2|1|2|1|1", "one of lin, log, log10"),
        ("parameter", "k|lin|1|2||0", "nominalValue is empty"),
        ("parameter", "k|log|-1|2|1|1", "negative"),
        ("parameter", "decay|lin|1|2|1|1", "cannot be set"),
        ("observable", "a|typo * A|1", "typo is unknown"),
        ("observable", f"a|{'^'.join('A' * 3000)}|1", "too deeply"),
        ("observable", "a|a + 1|1", "themselves"),
        ("observable", "a|0,5 * A|1", "Syntax error"),
        ("observable", "a|exit(1)|1", "no function exit"),
        ("observable", "a|__import__('os').getcwd()|1", "Syntax error"),
        ("observable", f"a|{'(' * 500}A{')' * 500}|1", "nested brackets"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_cell_is_named_with_its_file_and_row(tmp_path, table, row, message):
    with pytest.raises(ValueError, match=rf"{table}s\.tsv, row 3: .*{message}"):
        load(tmp_path, **{table: [HEADERS[table], "", row]})


@pytest.mark.parametrize(
    ("table", "lines", "message"),
    [
        ("measurement", ["observableId|simulationConditionId|measurement", "a|one|1"], "1: the column time is missing"),
        ("measurement", [HEADERS["measurement"].replace("|", ";"), "a;one;1;1"], "1: .*with tabs"),
        ("measurement", [HEADERS["measurement"] + "|noiseParameters", "a|one|1|1|2"], "2: .*0 placeholders"),
        (
            "observable",
            [HEADERS["observable"] + "|NoiseDistribution", "a|A|1|laplace"],
            "1: .*spelled noiseDistribution",
        ),
        ("condition", ["conditionId|typo", "one|1"], "2: the id typo is unknown"),
        ("condition", ["conditionId|k", "one|1"], "2: k is set here and in the parameter table"),
        ("condition", ["conditionId|A", "one|1", "one|2"], "3: one is given twice"),
        ("parameter", [HEADERS["parameter"], "kk|lin|0|1|1|1"], "2: the id kk is unknown"),
    ],
)
def test_a_bad_table(tmp_path, table, lines, message):
    with pytest.raises(ValueError, match=rf"{table}s\.tsv, row {message}"):
        load(tmp_path, **{table: lines})


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        ("language: sbml", "language: pysb", NotImplementedError, "pysb"),
        (
            "model_files:",
            "model_files:\n  other: {language: sbml, location: other.xml}",
            NotImplementedError,
            "one model",
        ),
        (
            "model_files:",
            "extensions: {sciml: {version: '1', required: true}}\nmodel_files:",
            NotImplementedError,
            "sciml",
        ),
        ("model_files:", "id: !!python/name:os.getcwd ''\nmodel_files:", ValueError, "not the YAML file"),
        ("model_files:", "a: &a [1]\nb: [*a, *a]\nmodel_files:", ValueError, "aliases"),
        ("observable_files", "observables", ValueError, "observable"),
        ("measurements.tsv", "lost.tsv", FileNotFoundError, "lost.tsv"),
    ],
)
def test_a_bad_yaml_file(tmp_path, old, new, error, message):
    path = write(tmp_path, 2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(error, match=message):
        petab.load(path)
