"""What the file readers infer from headers, what they warn of, and what they refuse as ambiguous."""

import itertools
import json
import re

import numpy as np
import pytest

from nearload import InputWarning, LinearCost, QueueCost, UserError, read_latency, read_problem
from nearload.inputs.reading import ReadOptions
from nearload.inputs.sites import read_tasks
from nearload.lab.bench.latency.inputs import read_trace

# A warning that a test does not expect fails it.
pytestmark = pytest.mark.filterwarnings("error")

MATRIX = [[0, 10, 20], [11, 0, 30], [21, 31, 0]]
SQUARE = ",a,b,c\na,0,10,20\nb,11,0,30\nc,21,31,0\n"
SITES = "name,load,speed\na,1,1\nb,1,1\nc,1,1\n"


def pairs(header, line="{0},{1},{2}", names="abc", per_ms=1):
    """MATRIX as a list of pairs. `line` formats origin, server and round trip, and `per_ms` scales the round trip."""
    rows = (line.format(names[i], names[j], MATRIX[i][j] * per_ms) for i, j in itertools.permutations(range(3), 2))
    return "\n".join([header, *rows]).lstrip()


def warned(text):
    return pytest.warns(InputWarning, match=re.escape(text))


def refused(text):
    return pytest.raises(UserError, match=re.escape(text))


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,0,10,0\nb,10,0,30\nc,0,30,0\n",
        "from,to,rtt\na,b,10\na,c,0.0\nb,c,30\n",
        '{"a": {"b": 10, "c": 0}, "b": {"a": 10, "c": 30}, "c": {"a": 0, "b": 30}}',
    ],
)
def test_zeros_are_named_and_a_flag_says_what_they_are(write, text):
    path = write(text)
    with warned("free links: 'a' to 'c', 'c' to 'a'; if they are failed pings, add --zeros missing"):
        assert read_latency(path).matrix[0, 2] == 0
    assert read_latency(path, zeros="real").matrix[0, 2] == 0
    with refused("missing round trips: 'a' to 'c', 'c' to 'a'; --fill-missing"):
        read_latency(path, zeros="missing")
    assert read_latency(path, zeros="missing", fill_missing=True).matrix[0].tolist() == [0, 10, 40]


def test_a_zero_of_an_unused_site_matters_only_on_a_path(write):
    path, sites = write(",a,b,x\na,0,,0\nb,,0,5\nx,0,5,0\n"), write("name,load,speed\na,1,1\nb,1,1\n", "s")
    with warned("left out"), warned("free links: 'a' to 'x'"):
        read_problem(path, sites, fill_missing=True)
    with warned("left out"):
        read_problem(write(",a,b,x\na,0,7,0\nb,7,0,5\nx,0,5,0\n"), sites)


@pytest.mark.parametrize(
    "text",
    [
        *(pairs(f"from,to,{name}", per_ms=1e-3) for name in ("rtt_s", "RTT (s)", "rttSeconds", "latency [sec]")),
        *(pairs(f"from,to,{name}", per_ms=1000) for name in ("rtt (us)", "rtt_µs", "Round trip in microseconds")),
        pairs("i,j,rtt_ns", per_ms=1e6),
        pairs("from,to,latency_us_east"),
        pairs("From Paris, to London, by us"),
        "From Paris, to London, by us\n" + SQUARE,
        pairs("from,to,rtt\n-,-,us", per_ms=1000),
        pairs("Latency in seconds\nfrom,to,rtt", per_ms=1e-3),
        pairs("", '{{"src": "{0}", "dst": "{1}", "rtt_us": {2}}}', per_ms=1000),
        "RTT (s),a,b,c\na,0,.01,.02\nb,.011,0,.03\nc,.021,.031,0\n",
        "Round trips in seconds\n,a,b,c\na,0,.01,.02\nb,.011,0,.03\nc,.021,.031,0\n",
        ",a (s),b (s),c (s)\na,0,.01,.02\nb,.011,0,.03\nc,.021,.031,0\n",
        json.dumps({"unit": "us", "sites": list("abc"), "matrix": (1000 * np.array(MATRIX)).tolist()}),
        json.dumps({"sites": list("abc"), "rtt_s": (np.array(MATRIX) / 1000).tolist()}),
        *(title + SQUARE for title in ("Site(s)", "Latency (US)", "Latency in us-east-1\n", "Pings in us regions\n")),
    ],
    ids=lambda text: text[:30],
)
def test_the_header_gives_the_unit(write, text):
    names, matrix = read_latency(write(text))
    assert names == tuple("abc") and matrix == pytest.approx(np.array(MATRIX))


@pytest.mark.parametrize(
    ("per_ms", "unit", "median"), [(1e-2, "s", "0.205"), (1000, "us", "20500"), (1e6, "ns", "2.05e+07")]
)
def test_an_unlikely_median_without_a_unit_gets_a_warning(write, per_ms, unit, median):
    path = write(pairs("from,to,rtt", per_ms=per_ms))
    with warned(f"read as {median} ms; settle it with --unit {unit} or --unit ms"):
        assert read_latency(path).matrix[0, 1] == 10 * per_ms
    read_latency(path, unit="ms")
    read_latency(write(pairs("from,to,rtt_ms", per_ms=per_ms)))
    read_latency(write(pairs("from,to,rtt", "{0},{1},{2} ms", per_ms=per_ms)))


def test_the_unit_flag_overrules_a_header_with_a_warning(write):
    assert read_latency(write(pairs("from,to,rtt_s")), unit="s").matrix[0, 1] == 10_000
    with warned("says that it is in s, but is read in ms"):
        assert read_latency(write(pairs("from,to,rtt_s")), unit="ms").matrix[0, 1] == 10


@pytest.mark.parametrize(
    "text",
    [
        pairs("to,from,rtt", "{1},{0},{2}"),
        pairs("Destination;Source;Latency", "{1};{0};{2}"),
        pairs("rtt,dst_region,srcRegion", "{2},{1},{0}"),
        pairs("target,probe,ms", "{1},{0},{2}"),
        pairs("when,from,note,to,rtt", "2024-01-31,{0},fine,{1},{2}"),
        pairs("one,other,value"),
        pairs(""),
        "[" + pairs("", '{{"to": "{1}", "rtt": {2}, "from": "{0}"}},')[:-1] + "]",
        "```json\n" + json.dumps({"sites": list("abc"), "matrix": MATRIX}) + "\n```",
    ],
    ids=lambda text: text[:30],
)
def test_the_header_tells_the_origin_from_the_server(write, text):
    assert read_problem(write(text), write(SITES, "s")).round_trips.tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        ",client,server,db\nclient,0,10,20\nserver,11,0,30\ndb,21,31,0\n",
        "client,server,db\n0,10,20\n11,0,30\n21,31,0\n",
        pairs("", names=("client", "server", "db")),
    ],
)
def test_sites_may_have_the_names_of_columns(write, text):
    names, matrix = read_latency(write(text))
    assert (names, matrix.tolist()) == (("client", "server", "db"), MATRIX)


@pytest.mark.parametrize("header", ["", "from,to,rtt", "i,j,latency", "u,v,w"])
@pytest.mark.parametrize("ids", ["012", "123", ("7", "10", "200")])
def test_pairs_of_numbered_sites(write, header, ids):
    names, matrix = read_latency(write(pairs(header, names=ids)))
    assert (names, matrix.tolist()) == (tuple(ids), MATRIX)
    a, b, c = ids
    three = f"{header}\n{b},{c},300\n{a},{b},100\n{a},{c},200\n"
    assert read_latency(write(three)).matrix.tolist() == [[0, 100, 200], [100, 0, 300], [200, 300, 0]]
    assert read_latency(write(f"{header}\n{a},{b},500\n")).matrix.tolist() == [[0, 500], [500, 0]]


def test_three_lines_of_three_numbers_may_be_either(write):
    path = write("1,2,9\n3,2,8\n3,1,1\n")
    with refused("line 1: could be a matrix, or pairs of numbered sites; say which with --layout"):
        read_latency(path)
    assert read_latency(path, layout="matrix").matrix.tolist() == [[0, 2, 9], [3, 0, 8], [3, 1, 0]]
    assert read_latency(path, layout="pairs").matrix.tolist() == [[0, 9, 1], [9, 0, 8], [1, 8, 0]]
    for square in ("0,1,2\n2,0,3\n1,2,0\n", "2,20,30\n21,3,25\n31,26,2\n", "999,2,2\n1,999,1\n2,1,999\n"):
        assert read_latency(write(square)).names == ("site-1", "site-2", "site-3")


@pytest.mark.parametrize(
    ("header", "line", "taken"),
    [
        ("from,to,rtt,loss", "{0},{1},{2},0.5", "rtt"),
        ("a_end,b_end,loss %,value", "{0},{1},0,{2}", "value"),
        ("from,to,min,avg,max", "{0},{1},1,{2},99", "avg"),
        ("src,dst,p99_ms,p50_ms", "{0},{1},99,{2}", "p50_ms"),
        (
            "timestamp,src,dst,sent,received,rtt_min,rtt_mean,rtt_max,rtt_mdev,hops",
            "5,{0},{1},9,9,1,{2},99,2,7",
            "rtt_mean",
        ),
    ],
)
@pytest.mark.parametrize("names", ["abc", "123"])
def test_of_several_numeric_columns_the_round_trip_is_taken_and_named(write, header, line, taken, names):
    path = write(pairs(header, line, names))
    with warned(f"'{taken}' is taken as the round trip; --rtt-column"):
        assert read_latency(path).matrix.tolist() == MATRIX
    assert read_latency(path, rtt_column=taken.upper()).matrix.tolist() == MATRIX


def test_a_flag_chooses_where_no_column_stands_out(write):
    path = write(pairs("from,to,max (ms),min (s)", "{0},{1},{2},1"))
    with refused("line 1: the round trip could be any of 'max (ms)', 'min (s)'; choose with --rtt-column"):
        read_latency(path)
    assert read_latency(path, rtt_column="max").matrix.tolist() == MATRIX
    assert read_latency(path, rtt_column=4).matrix[0, 1] == 1000
    with refused("--rtt-column 'avg' is not one of 'max (ms)', 'min (s)'"):
        read_latency(path, rtt_column="avg")
    with refused("could be any of column 3, column 4"):
        read_latency(write(pairs("", "{0},{1},1,{2}")))
    with refused("--rtt-column does not apply"):
        read_latency(write(SQUARE), rtt_column=3)
    with warned("'one_way_ms' is taken as the whole round trip"):
        read_latency(write(pairs("from,to,one_way_ms")))


@pytest.mark.parametrize(
    "text",
    [
        "Source,x,c,b,a\na,5,20,10,\ny,1,2,3,4\nb,5,30,,11\nc,5,,31,21\n",
        "| Source | a | b | c |\n|---|---|---|---|\n"
        + "".join(f"| y{n} | 1 | 2 | 3 |\n" for n in range(50))
        + "| **a** | NaN | 10 | 20 |\n| **b** | 11 | NaN | 30 |\n| **c** | 21 | 31 | NaN |\n",
        "site,a,b,c,x,y,z\na,0,10,20,5,5,5\nb,11,0,30,5,5,5\nc,21,31,0,5,5,5\n",
        json.dumps({"a": {"b": 10, "c": 20, "x": 5}, "b": {"a": 11, "c": 30}, "c": {"a": 21, "b": 31}}),
    ],
    ids=["both", "tall", "wide", "JSON"],
)
def test_a_site_that_is_not_used_needs_no_row_or_no_column(write, text):
    with warned("left out"):
        assert read_problem(write(text), write(SITES, "s")).round_trips.tolist() == MATRIX
    with pytest.raises(UserError, match=r"line \d: .*has no (row|column).*--fill-missing"):
        read_latency(write(text))
    with pytest.warns(InputWarning, match="has no (row|column)"):
        names, matrix = read_latency(write(text), fill_missing=True)
    used = [names.index(name) for name in "abc"]
    assert matrix[np.ix_(used, used)].tolist() == MATRIX and np.isfinite(matrix).all()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("name,rate (req/s),service (ms),workers", "120,50,4"),
        ("**Site**,Rate [requests per minute],Service time (s),Concurrency (threads)", "7200,0.05,4"),
        ("name,rate_per_ms,service_us,concurrency", "0.12,50000,4"),
        ("name,RPS,serviceSeconds,concurrency", "120,50 ms,4"),
        ("name,rate,service,concurrency\n-,1/min,s,-", "7200,0.05,4"),
        ("name,rate,service_ms,concurrency,load (%),speed (GHz)", "120,50,4,80,3"),
    ],
)
def test_the_header_of_a_sites_file_gives_its_units(write, header, row):
    problem = read_problem(write(",a\na,0\n"), write(f"{header}\n**a**,{row}\n", "s"))
    assert (problem.names, problem.costs) == (("a",), (QueueCost(50, 4),))
    assert problem.demand == pytest.approx([0.12])


def test_a_unit_is_converted_or_refused_but_never_ignored(write):
    latency = write(",a\na,0\n")
    assert read_problem(latency, write("name,load (requests),speed (req/s)\na,5,2000", "s")).costs == (LinearCost(2),)
    for header, cause in (
        ("name,rate (kreq/s),service_ms,workers", "line 1: the unit 'kreq/s' of the column rate is unknown"),
        ("name,rate,service (ticks),workers", "the unit 'ticks' of the column service_ms is unknown"),
        ("name,rate,service,workers", "the header lacks service_ms"),
        ("name,load (req/s),speed,x", "load counts requests, and is no rate"),
    ):
        with refused(cause):
            read_problem(latency, write(f"{header}\na,1,1,1\n", "s"))


def test_a_code_page_is_named_or_assumed_with_a_warning(write):
    text = "from,to,rtt\r\na,São Paulo,5\r\n"
    with warned("line 2: not UTF-8, so read as cp1252, which gives 'São Paulo'; --encoding"):
        assert read_latency(write(text.encode("cp1252"))).names == ("a", "São Paulo")
    latency, sites = write(text.replace("São Paulo", "Łódź")), "name,load,speed\na,1,1\nŁódź,1,1\n".encode("cp1250")
    assert read_problem(latency, write(sites, "s"), encoding="cp1250").names == ("a", "Łódź")
    tasks = write("site,size (MB)\nŁódź,3\n".encode("cp1250"), "t")
    assert read_tasks(tasks, ["Łódź"], ReadOptions(encoding="cp1250")) == [("task-1", "Łódź", 3)]
    for content, options, cause in (
        (text.encode() + b"a,\xe3,5", {}, "line 3: not UTF-8 text"),
        (b"a,b,1\na,\x81,5", {}, "line 2: neither UTF-8 nor cp1252"),
        (b"PK\3\4\0\0\xff", {}, "not a text file"),
        (text, {"encoding": "rot13"}, "unknown encoding 'rot13'"),
    ):
        with refused(cause):
            read_latency(write(content), **options)


@pytest.mark.parametrize(
    "text",
    [
        '{"timestamp": 0, "output_length": 1, "ids": [1]}\n\n{"output_length": 2, "timestamp": 1.000}\n'
        '{"timestamp": 4e0, "output_length": "3", "more": {}}',
        '[\n{"time": "2024-01-31T10:00:00Z", "size": 1},\n{"time": "2024-01-31T10:00:01Z", "size": 2},\n'
        '{"time": "2024-01-31T10:00:04Z", "size": 3}\n]\n',
        "time (s),duration (s)\n0,1\n1,2000 ms\n4,3\n",
        "time,size\n31/01/2024 23:59:59,1\n1/2/2024 0:00:00,2\n01/02/2024 00:00:03,3\n",
        "time,size\n1/2/2024 9:00,1\n1/2/2024 9:01,2\n1/2/2024 9:04,3\n",
        "time,size\n31 Jan 2024 10:00:00,1\n31 Jan 2024 10:00:01,2\n31 Jan 2024 10:00:04,3\n",
    ],
    ids=["JSON Lines", "JSON", "units", "day first", "one day", "month names"],
)
def test_a_trace_is_read_in_every_format(write, text):
    times, sizes = read_trace(write(text))
    assert [at / times[-1] for at in times] == pytest.approx([0, 0.25, 1]) and sizes == pytest.approx([0.5, 1, 1.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"time": 0, "size": 1}\n{"time": 1}', "line 2: size is empty"),
        ('{"time": 0, "size": 1}\n{"time": 1, "si', "line 2: not valid JSON"),
        ('{"time": 0, "size": 1}\n7', "line 2: expected an object"),
        ('{"time": 0, "size": ' + "[" * 700 + "]" * 700 + "}", "line 1: size is not a number"),
        ('{"time": 0, "size": ' + "[" * 100_000, "line 1: not valid JSON"),
        ("time,size\n1/2/2024 9:00,1\n2/2/2024 9:00,1\n", "line 3: time '2/2/2024 9:00' may have the day or the month"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_trace_gets_line_and_cause(write, text, cause):
    with refused(cause):
        read_trace(write(text))


@pytest.mark.parametrize("depth", [3, 700, 100_000])
@pytest.mark.parametrize(("start", "end"), [("[", "]"), ('{"x":', "}")])
@pytest.mark.parametrize("frame", ["[[0, CELL], [1, 0]]", '{"a": {"b": CELL}, "b": {"a": 1}}'])
def test_a_nested_cell_gets_one_short_line(write, frame, start, end, depth):
    with pytest.raises(UserError, match=r"is not a number|nested too deeply") as caught:
        read_latency(path := write(frame.replace("CELL", start * depth + "1" + end * depth)))
    assert len(str(caught.value)) < len(str(path)) + 80


def test_too_many_sites_in_json_are_refused_before_they_are_parsed(write):
    with refused("has 5,001 sites; the limit is 5,000"):
        read_latency(write('{"data": [[' + ",".join("1" * 5001) + "]" + ",[not parsed]" * 5000))


def test_the_measured_files_get_no_warning(shared_data):
    for name, size in (("aws-cloudping/p90.json", 33), ("aws-regions-21/aws.csv", 21)):
        assert len(read_latency(shared_data / name).names) == size
