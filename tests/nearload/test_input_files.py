"""The shapes and styles of latency, sites and tasks files that are read, and the errors for bad ones."""

import json
import re

import numpy as np
import pytest

from nearload import InputWarning, LinearCost, QueueCost, UserError, read_latency, read_problem
from nearload.inputs.sites import read_tasks

MATRIX = [[0, 12.5, 1200], [13, 0, np.inf], [31, 44.25, 0]]
NAMES = ("a", "São Paulo", "c")
LABELLED = ",a,São Paulo,c\na,0,12.5,1200\nSão Paulo,13,0,inf\nc,31,44.25,0\n"
PLAIN = "0,12.5,1200\n13,0,inf\n31,44.25,0\n"
SITES = "name,load,speed\na,100,1.5\nSão Paulo,0,2\nc,1500,3\n"
NESTED = {
    "a": {"c": 1200, "a": 2, "São Paulo": 12.5},
    "São Paulo": {"a": 13, "c": "inf"},
    "c": {"São Paulo": 44.25, "a": 31},
}
STYLES = {
    "as it is": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "trailing commas": lambda text: text.replace("\n", ",\n"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "thousands": lambda text: re.sub(r"1([25]00)", r'"1,\1"', text),
    "European thousands": lambda text: re.sub(r"1([25]00)", r"1.\1", text.replace(",", ";").replace(".", ",")),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "spaces after commas": lambda text: text.replace(",", " , "),
    "title": lambda text: "Our sites\n\n" + text,
    "title with a comma": lambda text: "Measured in May, by us\n" + text,
    "padded title": lambda text: "Our sites,,,\n,,,\n" + text + ",,,\n",
    "comments": lambda text: "# made by hand; in ms\n" + text + "# end",
    "Windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "indented by a column": lambda text: "".join(f",{line}\n" for line in text.splitlines()),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("text", [LABELLED, PLAIN, "a,São Paulo,c\n" + PLAIN, LABELLED.split("\n", 1)[1]], ids=range(4))
def test_every_layout_in_every_style(write, text, style):
    problem = read_problem(write(STYLES[style](text)), write(STYLES[style](SITES), "sites.csv"))
    assert problem.round_trips.tolist() == MATRIX
    assert (problem.names, problem.demand.tolist()) == (NAMES, [100, 0, 1500])
    assert problem.costs == (LinearCost(1.5), LinearCost(2), LinearCost(3))


@pytest.mark.parametrize(
    "text",
    [
        "from/to,C,A,SÃO PAULO\na,1200,3,12.5\nSão Paulo,Inf,13,2\nc,4,31,44.25\n",
        "a,site,São Paulo,c,Remarks\n0,a,12.5,1200,new\n13,São Paulo,0,inf,\n31,c,44.25,0,old\n",
        ",a,São Paulo,c\na,-,12.5 ms,1.2 s\nSão Paulo,13,,∞\nc,31,44.25,n/a\n",
        "| | a | São Paulo | c |\n|---|---|---|---|\n|a|0|12.5|1200|\n|São Paulo|13|0|inf|\n|c|31|44.25|0|\n",
        "from,to,rtt\na,São Paulo,12.5\na,c,1200\nSão Paulo,a,13\nSão Paulo,c,inf\nc,a,31\nc,São Paulo,44.25\n",
        json.dumps(NESTED),
        json.dumps({"note": "x", "data": NESTED}, indent=2),
        json.dumps({"sites": NAMES, "matrix": MATRIX}),
    ],
    ids=["other order", "remarks", "units in cells", "Markdown", "pairs", "JSON", "wrapped JSON", "JSON rows"],
)
def test_other_shapes_with_names(write, text):
    names, matrix = read_latency(write(text))
    assert (names, matrix.tolist()) == (NAMES, MATRIX)


@pytest.mark.parametrize(
    "text",
    [
        "  0  5.5  9\n5.5    0  7\n  9    7  0\n",
        "0 5,5 9\n5,5 0 7\n9 7 0\n",
        ",5.5,9\n5.5,,7\n9,7,\n",
        ",5.5,9\n5.5,0,7\n9,7,0\n",
        ",0,1,2\n0,0,5.5,9\n1,5.5,0,7\n2,9,7,0\n",
        "0,1,2\n0,5.5,9\n5.5,0,7\n9,7,0\n",
        "1,0,5.5,9\n2,5.5,0,7\n3,9,7,0\n",
        "[[0, 5.5, 9], [5.5, 0, 7], [9, 7, 0]]",
    ],
)
def test_other_shapes_without_names(write, text):
    assert read_problem(write(text), write(SITES, "s")).round_trips.tolist() == [[0, 5.5, 9], [5.5, 0, 7], [9, 7, 0]]


def test_sites_may_come_in_any_order_case_and_number(write):
    sites = write("Concurrency,Note,Service (ms),RATE,Name\n4,x,50,80,C\n8,,20,500, A \n", "sites.csv")
    with pytest.warns(InputWarning, match="'São Paulo' is not in"):
        problem = read_problem(write(LABELLED), sites, unit="s")
    assert (problem.names, problem.round_trips.tolist()) == (("C", "A"), [[0, 31_000], [1_200_000, 0]])
    assert (problem.demand.tolist(), problem.costs) == ([0.08, 0.5], (QueueCost(50, 4), QueueCost(20, 8)))


def test_missing_pairs_are_named_or_filled_by_shortest_paths(write):
    path = write(",a,b,c,d\na,0,10,,50\nb,,0,5,inf\nc,,5,0,1\nd,50,inf,1,0\n")
    with pytest.raises(UserError, match="line 2: missing round trips: 'a' to 'c', 'b' to 'a', 'c' to 'a'"):
        read_latency(path)
    filled = [[0, 10, 15, 50], [10, 0, 5, np.inf], [15, 5, 0, 1], [50, np.inf, 1, 0]]
    assert read_latency(path, fill_missing=True).matrix.tolist() == filled
    with pytest.raises(UserError, match="no measured path"):
        read_latency(write(",a,b\na,0,\nb,,0\n"), fill_missing=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LABELLED.replace("13", "-13"), ", line 3: the round trip in column 2 is negative"),
        (LABELLED.replace("31", "NaN"), ", line 4: the round trip in column 2 is NaN"),
        (PLAIN.replace("12.5", "fast"), ", line 1: the round trip in column 2 is not a number: 'fast'"),
        (LABELLED.replace("\nc,", "\nA,"), ", line 4: duplicate name 'A' (first on line 2)"),
        (LABELLED.replace("\nSão", "\nSao"), ", line 3: row 'Sao Paulo' has no column (did you mean 'São Paulo'?)"),
        (LABELLED.rsplit("c,31", 1)[0], ", line 1: column 'c' has no row"),
        (PLAIN.replace("13,", ""), ", line 2: has 2 round trips, but the matrix has 3 rows"),
        (PLAIN.rsplit("31", 1)[0], ", line 1: has 3 round trips, but the matrix has 2 rows"),
        ("0\t1,200\n1,300\t0\n", ", line 1: the round trip in column 2 '1,200' is ambiguous"),
        ('{"a": {"b": 1},\n"b": {\n"a": -1}}', ", line 3: the round trip to 'a' is negative"),
        ('{"a": {"b": 1},\n"b": {"a": 1,\n"a": 2}}', ", line 3: duplicate name 'a'"),
        ('{"a": {"b": 1},\n"b": {"x": 1}}', ", line 2: 'x' has no row"),
        ('{"a":\n oops}', ", line 2: not valid JSON"),
        ("[" * 100_000, ": not valid JSON"),
        ("1,2\n" * 5001, ": has 5,001 sites; the limit is 5,000"),
        ("", ": has no round trips"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_latency_file_gets_file_line_and_cause(write, text, message):
    with pytest.raises(UserError, match=re.escape("latency.csv" + message)):
        read_latency(write(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SITES.replace("100", "-1"), "line 2: load is negative"),
        (SITES.replace("1500", "nan"), "line 4: load is NaN"),
        (SITES.replace(",2\n", ",0\n"), "line 3: speed is 0"),
        (SITES.replace("1.5", "1,5"), "line 2: has 4 cells, but the header has 3"),
        (SITES.replace("\nc,", "\nA,"), "line 4: duplicate name 'A' (first on line 2)"),
        (SITES.replace("\nc,", "\nd,"), "line 4: 'd' is not in"),
        (SITES.replace("speed", "sped"), "line 1: the header lacks speed"),
        ("name,rate,service_ms,concurrency\na,1,1,2.5\n", "line 2: concurrency is 2.5"),
        ("name,load,speed,load\na,1,1,2\n", "line 1: the column load comes twice"),
    ],
)
def test_a_bad_sites_file_gets_file_line_and_cause(write, text, message):
    with pytest.raises(UserError, match=re.escape("sites.csv, " + message)):
        read_problem(write(LABELLED), write(text, "sites.csv"))


def test_a_matrix_without_names_must_have_as_many_rows_as_there_are_sites(write):
    with pytest.raises(UserError, match=r"has 3 sites, but .* has 2 rows and no names"):
        read_problem(write("0,1\n1,0\n"), write(SITES, "sites.csv"))


def test_a_tasks_file_is_read_and_its_mistakes_are_named(write):
    assert read_tasks(write("Size;Site\n2,5;A\n1;c\n"), NAMES) == [("task-1", "a", 2.5), ("task-2", "c", 1)]
    with pytest.raises(UserError, match="line 3: 'x' is not one of the sites"):
        read_tasks(write("site,size\na,1\nx,1\n"), NAMES)
    with pytest.raises(UserError, match="line 3: duplicate task 't'"):
        read_tasks(write("task,site,size\nt,a,1\nt,a,1\n"), NAMES)


def test_the_measured_matrices_load_as_they_are(shared_data):
    for path in shared_data.glob("aws-cloudping/*.json"):
        names, matrix = read_latency(path)
        data = json.loads(path.read_text())["data"]
        assert matrix.tolist() == [[data[i][j] * (i != j) for j in names] for i in names] and len(names) == 33
    names, matrix = read_latency(shared_data / "aws-regions-21/aws.csv")
    assert (names[16], matrix[0, 0], matrix[0, 1], matrix[1, 0]) == ("SA (São Paulo) sa-east-1", 0, 302.56, 283.19)
    for number in (1, 9):
        path = shared_data / f"planetlab/PlanetLabData_{number}"
        assert np.array_equal(read_latency(path).matrix, np.loadtxt(path))
