"""Fuzzes MATLAB spelling: `python fuzz/matlab.py -max_total_time=600`.

Any text, as one matrix or as a script, must give matrices or be refused as bad input. A small
matrix must come back unchanged from its own spelling.
"""

import contextlib
import sys

import atheris
import numpy as np

with atheris.instrument_imports(include=["h2sync.scenario"]):
    from h2sync.scenario.formats.matlab import is_script, parse_matlab, script_variables
    from h2sync.scenario.formats.printed import is_printed

from h2sync.common.errors import ScenarioError

# Each byte from 128 up stands for one of these, so that short inputs reach far.
WORDS = (
    *("eye(", "zeros(", "ones(", "diag(", "kron(", "blkdiag(", "repmat(", "sqrt(", "exp(", "tan("),
    *("kron(eye(2), [1 2])", "repmat(1, 2, 3)", "diag([1 2], -1)", "blkdiag(1, [2 3])", "cos(1)"),
    *("[1 2; 3 4]", "[1 2 3]", "eye(2)", "ones(40)", "[[0, 1], [2, 3]]", "np.array(", "dtype=int"),
    *("1.0e+03 *\n", "10^3 ×\n", "Columns 1 through 2\n", "Column 3\n", "2×2\n", "1 2\n3 4\n"),
    *("A = ", "B = ", "A", "clear", "pi", "NaN", "Inf", "1e308", "2000", "0.5", "-1", "2", "0"),
    *("%{\n", "%}\n", "...\n", ".*", "./", ".^", ".'", "²", "٣", "\u2212", "\xa0", "\u2028"),
    *("[", "]", "(", ")", ")", ",", ";", " ", " ", "\n", "'", "*", "+"),
)


def test_one(data):
    text = "".join(chr(byte) if byte < 128 else WORDS[byte % len(WORDS)] for byte in data)
    is_printed(text)
    is_script(text)
    found = []
    with contextlib.suppress(ScenarioError):
        found.append(parse_matlab(text, square=len(data) % 2 == 0))
    with contextlib.suppress(ScenarioError):
        found += [load() for load in script_variables(text).values()]
    for matrix in found:
        assert (matrix.ndim, matrix.dtype) == (2, float)
        if matrix.size <= 20:
            spelled = ";".join(" ".join(map(repr, row)) for row in matrix.tolist())
            assert np.array_equal(parse_matlab(spelled), matrix, equal_nan=True)


if __name__ == "__main__":
    limits = ["-max_len=64", "-len_control=0", "-timeout=20", "-rss_limit_mb=1500"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[1:]], test_one)
    atheris.Fuzz()
