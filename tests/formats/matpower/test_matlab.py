"""MATLAB text means what it means to MATLAB, or is refused with its line."""

import numpy as np
import pytest

from vscopf._util.errors import InputError
from vscopf.formats.matpower import matlab, matlab_syntax


def run(text):
    return matlab.evaluate(text, "case.m")[0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2]", [[-1]]),
        ("[1- 2]", [[-1]]),
        ("[1 -2 + 3]", [[1, 1]]),
        ("[1, - 2]", [[1, -2]]),
        ("[(1 -2) 3]", [[-1, 3]]),
        ("[pi (2)]", [[np.pi, 2]]),
        ("[50/4 -50/4]", [[12.5, -12.5]]),
        ("[1 ... why\n -2]", [[1, -2]]),
        ("[1...\n 2]", [[1, 2]]),
        ("[\n1,2,;  % it's [a] comment; 3\n\n3 4\n]", [[1, 2], [3, 4]]),
        ("[1 2; 1+2 4; 5 6]", [[1, 2], [3, 4], [5, 6]]),
        ("[1 2\n%{\n3 4\n%{\n5 6\n%}\n7 8\n%}\n9 0]", [[1, 2], [9, 0]]),
        ("[1 %{\n2]", [[1], [2]]),
        ("[.5 5. 1e3 1D-1 +1E+1 -Inf inf]", [[0.5, 5, 1000, 0.1, 10, -np.inf, np.inf]]),
        ("-2^2", [[-4]]),
        ("[-2^2 2^-1]", [[-4, 0.5]]),
        ("2^3^2", [[64]]),
        ("2^-1*4", [[2]]),
        ("8/4/2 - 1 - -1", [[1]]),
        ("1./[2 4].^2", [[0.25, 0.0625]]),
        ("[[1 2]' [3 4]']", [[1, 3], [2, 4]]),
        ("1:2+1", [[1, 2, 3]]),
        ("[3:-1:2 1:0]", [[3, 2]]),
        ("true + true", [[2]]),
        ("sqrt(16) * sin(acos(0))", [[4]]),
        ("sparse([1 1 2], [1 1 2], [1 2 3], 2, 2)", [[3, 0], [0, 3]]),
    ],
)
def test_expression(expression, expected):
    assert run(f"x = {expression};")["x"].tolist() == expected


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = a(end, [1 end]);", [[4, 6]]),
        ("x = a(2);", [[4]]),
        ("x = a(:)';", [[1, 4, 2, 5, 3, 6]]),
        ("x = a(a > 4);", [[5], [6]]),
        ("x = a(find(a(:, 1) == 4 & ~isinf(a(:, 2))), :);", [[4, 5, 6]]),
        ("x = a; a(1, 1) = 0;", [[1, 2, 3], [4, 5, 6]]),
        ("x = a; x(:, [1 2]) = x(:, [2 1]) / 2;", [[1, 0.5, 3], [2.5, 2, 6]]),
        ("x = a; x(1, :) = [7; 8; 9];", [[7, 8, 9], [4, 5, 6]]),
        ("x = a; x(x < 3) = 0;", [[0, 0, 3], [4, 5, 6]]),
        ("x = a; x(end + 1, 2) = 7;", [[1, 2, 3], [4, 5, 6], [0, 7, 0]]),
        ("x = a; x(1, :) = [];", [[4, 5, 6]]),
        ("x = a; x(:, 2) = [];", [[1, 3], [4, 6]]),
        ("s = struct(); s.if.map = a, x = size(s.if.map, 2)", [[3]]),
        ("[P, Q, R, N, ...\n I T] = idx_bus; x = [N T];", [[4, 2]]),
        ("define_constants; x = [PD ANGMIN PF APF MU_PMAX NCOST];", [[3, 12, 14, 21, 22, 4]]),
        ("x = 1; if 0\n x = never(2);\nend", [[1]]),
        ("if a > 1, x = 1; elseif a > 0, x = 2; else x = 3; end", [[2]]),
        ("if []\n x = 1;\nelse\n x = 3;\nend", [[3]]),
    ],
)
def test_statements(statements, expected):
    assert run(f"a = [1 2 3; 4 5 6];\n{statements}")["x"].tolist() == expected


def test_text_is_not_syntax():
    assert run("x = {'a%b'; 'it''s ]; ...'\n \"q\" ['c' char(10)]};")["x"] == ["a%b", "it's ]; ...", "q", "c\n"]


def test_outputs():
    assert matlab.evaluate("% a\nfunction [a, b] = f()\na = 1;\nend\n", "f.m")[1] == ["a", "b"]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("x = loadcase('case9');", "'loadcase' is neither"),
        ("disp('hello')", "'disp' is not an assignment"),
        ("for k = 1:3", "cannot read"),
        ("x = 1,5;", "cannot read"),
        ("x = [1 2i];", "cannot read"),
        ("x = [1.5.2];", "cannot read"),
        ("x = [1 2; 3];", "has 1 values, but line 2 has 2"),
        ("x = [1 2", "never closed"),
        ("x = [1 2\ny = [3];", "not closed before the assignment at line 3"),
        ("x = 'text", "quote is never closed"),
        ("%{", "never closed"),
        ("if 1", "ends in the middle"),
        ("x = [1 \u22122];", "unexpected '.u2212'"),
        ("x = sqrt(-1);", "not a real number"),
        ("x = (-8)^(1/3);", "not a real number"),
        ("x = 2^-1^2;", "needs parentheses"),
        ("x = a * a';", "between matrices"),
        ("x = a + [1 2 3];", "1x2 and 1x3"),
        ("x = a(3);", "past the end"),
        ("x = a(0);", "whole number"),
        ("a(1, :) = [1 2 3];", "cannot put 1x3"),
        ("a.b = 1;", "not a struct"),
        ("x = 1:1e12;", "more than 20,000,000"),
        ("x = zeros(1e6, 1e6);", "more than 20,000,000"),
        ("a(1e6, 1e6) = 1;", "more than 20,000,000"),
        ("x = " + "(" * 21 + "1" + ")" * 21, "nested"),
        ("if 1, " * 21 + "end, " * 21, "nested"),
    ],
)
def test_refusal_names_the_line(statement, cause):
    with pytest.raises(InputError, match=f"^case.m: line 2: .*{cause}"):
        run(f"a = [1 2];\n{statement}")


def test_long_and_deep_expressions_fit_the_stack():
    assert run("x = " + "1 + " * 3000 + "- " * 3000 + "1")["x"] == 3001
    deep = "0|1&1==1:0+1*+1^a(" * 20 + "1" + ")" * 20
    assert run("a = 1;" + "if 1, " * 20 + f"x = {deep};" + "end, " * 20)["x"] == 1


@pytest.mark.parametrize(
    ("module", "limit", "text"),
    [
        (matlab_syntax, "MAX_TOKENS", "x = 1;" * 30),
        (matlab_syntax, "MAX_VALUES", "x = [" + "1 2;" * 60 + "]"),
        (matlab, "MAX_WORK", "x = 1:40; y = x; z = x;"),
    ],
)
def test_limits(monkeypatch, module, limit, text):
    monkeypatch.setattr(module, limit, 100)
    with pytest.raises(InputError, match="more than 100 "):
        run(text)


@pytest.mark.parametrize(
    "unread",
    [
        "[folder, stem] = fileparts(mfilename('fullpath'));\n disp(stem);",
        "for k = 1:3\n if k > 1, a = k; end\n while a{k} ~= @sin, end\n end",
        "try, save(['x' '.mat']); catch, warning off; end",
        "switch a\n case 1\n a = 7;\n otherwise\n end",
    ],
)
def test_what_cannot_be_read_is_a_fault_only_if_it_is_reached(unread):
    text = "function mpc = f\na = 1;\nif nargout == {}\n{}\nelse a = a + 1; end\nmpc.a = a;"
    assert run(text.replace("{}", "0", 1).replace("{}", unread, 1))["mpc"]["a"].tolist() == [[2]]
    with pytest.raises(InputError, match="case.m: line 4: "):
        run(text.replace("{}", "1", 1).replace("{}", unread, 1))
