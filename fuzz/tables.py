"""Fuzzes the readers of tables: `python fuzz/tables.py -max_total_time=600`.

Any text must give a graph or columns, or be refused as bad input. A graph must be read back
unchanged from the edge list that it gives.
"""

import contextlib
import sys

import atheris

with atheris.instrument_imports(include=["h2sync.scenario"]):
    from h2sync.scenario import notes
    from h2sync.scenario.formats.columns import named_columns
    from h2sync.scenario.formats.delimited import Delimited
    from h2sync.scenario.formats.graphs.files import content_links
    from h2sync.scenario.formats.graphs.links import Keys
    from h2sync.scenario.formats.text import decode
    from h2sync.scenario.tables.graph import linked_graph

from h2sync.common.errors import InputError

# Each byte from 128 up stands for one of these, so that short inputs reach far.
WORDS = (
    *("from,to,weight\n", "Line,Bus1,Bus2\n", "Source;Target;Type\n", "t (s),speed\n", "sep=;\n"),
    *("1,2,3\n", "2,3,1\n", "0,1,1\n1,0,1\n1,1,0\n", ",a,b\na,0,1\nb,1,0\n", ",,,\n", "1 2\n"),
    *(",1.5,0,0.5\n1.5,,2,0\n0,2,,1.25\n0.5,0,1.25,\n", "1 2 4\n2 3 1\n3 4 2\n4 1 3\n", "\n#\n"),
    *("Directed", "Undirected", "weight", "NaN", "0,5", "1.250", "1e999", " -> ", "1: 2 3\n"),
    *(" {'weight': 2}\n", "# ", "Berlin", "Berln", "ß", "İ", "²", "٣", "\u2212", "\u0301", "\xa0"),
    *(",0,1\n0,1,2\n", "0 1 2\n0 3\n0\n", "from,to,direction\n", "a,b,<-\n", "a,b,2\nb,c,1\n"),
    *("1 a\n2 b\n#\n1 2\n", "3 2\n0 1\n1 2\n", "1.5\n0,2\n0.5,0,1.25\n", "0,0\n1.5,2\n"),
    *("\n", "\n", ",", ",", ";", "\t", " ", '"', "0", "1", "2", "-1", "a", "b", "1.0e+03 *\n"),
)
SETTINGS = (
    *({}, {}, {}, {"form": "edges"}, {"form": "matrix"}, {"form": "adjlist"}, {"weight": False}),
    *({"weight": 3}, {"weight": "km"}, {"header": True}, {"header": False}, {"columns": (2, 3)}),
    {"agents": ["1", "2", "3"]},
)


def read_graph(text, keys, suffix):
    keywords = {"directed": bool(keys.directed)}
    return linked_graph(content_links(text, keys, suffix), keys, keywords, from_file=True)


def check_graph(text, keys, suffix):
    try:
        graph = read_graph(text, keys, suffix)
    except InputError:
        return
    if all(agent.isascii() and agent.isalnum() and agent.islower() for agent in graph.agents):
        rows = "".join(f"x{a},x{b},{weight!r}\n" for a, b, weight in graph.edges)
        again = read_graph("from,to,weight\n" + rows, Keys(directed=graph.directed), "")
        assert again.edges == tuple((f"x{a}", f"x{b}", weight) for a, b, weight in graph.edges)


def check_columns(text):
    with contextlib.suppress(InputError):
        columns = named_columns(Delimited(text).table())
        for name in columns.names[:4]:
            with contextlib.suppress(InputError):
                columns.unit(name)
                assert len(columns.values(name)) == len(columns.lines)


def test_one(data):
    if len(data) < 2:
        return
    keys = Keys(directed=data[0] & 1 or None, **SETTINGS[data[1] % len(SETTINGS)])
    suffix = ("", "", ".tgf", ".adjlist")[data[0] >> 1 & 3]
    words = (chr(byte) if byte < 128 else WORDS[byte % len(WORDS)] for byte in data[2:])
    try:
        text = decode(data[2:] if data[0] > 240 else "".join(words).encode())
    except InputError:
        return
    with notes.collecting():
        check_graph(text, keys, suffix)
        check_columns(text)


if __name__ == "__main__":
    limits = ["-max_len=64", "-len_control=0", "-timeout=20", "-rss_limit_mb=1500"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[1:]], test_one)
    atheris.Fuzz()
