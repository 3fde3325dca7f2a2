import ast
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import femkllm as fk
from femkllm.physics.formula import FUNCTIONS, Formula

X = np.array([[0.25, 0.5, 2.0], [1.0, -1.0, 0.5]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2*y", -(X[0] ** 2) + 2 * X[1]),
        ("2^3^2", 512),
        ("1/2", 0.5),
        ("−x – 2×y·π", -X[0] - 2 * np.pi * X[1]),
        ("TANH(Pi * X)\n + e", np.tanh(np.pi * X[0]) + math.e),
        ("where(0.3 < x <= 2 and not y < 0, 1, -1)", [-1, -1, 1]),
        ("x < 1 & y > 0 | x > 1", [1, 0, 1]),
        ("(x > 0.3) - (y > 0)", [-1, 1, 0]),
        ("min(x, y, 0.4) + hypot(3, 4, 12)", [13.25, 12, 13.4]),
        ("where(y > 0, sqrt(y), 0)", [1, 0, 0.5**0.5]),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(Formula("key", text)(X), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("x.real", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in (1,)]", "not allowed"),
        ("'a' * 10**9", "not allowed"),
        ("exit()", "unknown function"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("r", "unknown name 'r'"),
        ("z", "the mesh is 2D"),
        ("0,5 * x", "decimals with a point"),
        ("tanh(x / 0,03)", "decimal"),
        ("2x", "cannot be read"),
        ("9^9^9^9", "not finite"),
        ("9" * 400, "not finite"),
        ("log(y)", "not finite at 1 of 3"),
        ("log(y) > 0", "not finite"),
        ("-" * 4000 + "x", "too deeply"),
        ("(" * 300 + "x" + ")" * 300, "nested"),
        ("max(" + "x," * 2000 + "x)", "too costly"),
        ("x+" * 5000, "characters long"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(fk.InputError, match=f"^key .*{message}"):
        Formula("key", text)(X)


def test_the_cost_counts_the_points():
    with pytest.raises(fk.InputError, match="too costly: 900 operations at 1,000,000 points"):
        Formula("key", "max(" + "x," * 900 + "x)")(np.zeros((2, 10**6)))


TOKENS = "x y z pi 1 0 2.5 1e308 1j ( ) ( ) , + - * / ^ ** % < == and or not . [ ] ' = := lambda if else"
WORDS = [*FUNCTIONS, *TOKENS.split()]
WORDS += ["__class__", "__import__", "open", "eval", "exec", "print", "\\", "\0", "#", "f'{x}'", "*x", "await", "yield"]
expressions = st.recursive(
    st.sampled_from(["x", "y", "0.5", "3", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "abs", "-"]), inner)
    ),
)


@settings(max_examples=1500)
@given(st.text(max_size=40) | st.lists(st.sampled_from(WORDS), max_size=14).map(" ".join))
def test_any_text_gives_finite_values_or_an_input_error(text):
    try:
        values = Formula("key", text)(X)
    except fk.InputError as error:
        assert str(error).startswith("key ")
    else:
        assert values.shape == (3,) and np.isfinite(values).all()


@given(expressions)
def test_formulas_mean_what_they_mean_in_python(text):
    names = {"x": X[0], "y": X[1], "pi": np.pi, "sin": np.sin, "tanh": np.tanh}
    np.testing.assert_allclose(Formula("key", text)(X), eval(text, names), atol=1e-12)


def test_the_package_never_calls_eval():
    for path in (ROOT / "femkllm").rglob("*.py"):
        names = {
            node.id for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.Name)
        }
        assert not names & {"eval", "exec", "compile", "print"}, path
