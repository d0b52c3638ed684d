"""Formulas: parsed by formulaic, and evaluated by it unless they are plain arithmetic on columns."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._input import frames
from spdpd._input.labels import show
from spdpd._memory import require
from spdpd._types import Array

POINTWISE = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "arcsinh", "sin", "cos", "tanh")
_CONTEXT: dict[str, Any] = {name: getattr(np, name) for name in POINTWISE}
_ARITHMETIC = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Load, ast.Name, ast.Constant, ast.USub, ast.UAdd)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_STRING_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Factor:
    """One factor of a term, such as ``x`` or ``log(price / cpi)``.

    Attributes
    ----------
    text : str
        Formulaic's spelling.
    columns : dict
        The names that it reads, by the identifier that stands for each in ``code``.
    categories : frozenset
        Those of them that it passes to ``C``.
    code : str or None
        An expression for NumPy, if the factor is arithmetic on single rows.
    """

    text: str
    columns: dict[str, str]
    categories: frozenset[str]
    code: str | None


@dataclass(frozen=True)
class Side:
    """One side of a formula: its terms without the intercept, and formulaic's own object."""

    terms: dict[str, tuple[Factor, ...]]
    intercept: bool
    parsed: Any

    @property
    def factors(self) -> list[Factor]:
        return [factor for factors in self.terms.values() for factor in factors]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns.values()))


def python_tree(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """Parse a factor's Python code; names in backticks become identifiers, returned with their names."""
    quoted: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[identifier := f"_quoted_{len(quoted)}_"] = match[2]
        return f" {identifier} "

    return ast.parse(_STRING_OR_QUOTED_NAME.sub(replace, text).strip(), mode="eval"), quoted


def _is_arithmetic(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        known = name == "I" or name.removeprefix("np.") in POINTWISE
        return known and len(node.args) == 1 and not node.keywords and _is_arithmetic(node.args[0])
    return isinstance(node, _ARITHMETIC + _OPERATORS) and all(map(_is_arithmetic, ast.iter_child_nodes(node)))


def _factor(parsed: Any) -> Factor:
    text, method = parsed.expr, parsed.eval_method.value
    if method != "python":
        return (
            Factor(text, {"x": text}, frozenset(), "x")
            if method == "lookup"
            else Factor(text, {}, frozenset(), None)
        )
    tree, quoted = python_tree(text)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    if any(ast.unparse(call.func) == "lag" for call in calls):
        raise DataError(
            f"{text} would shift the rows of the table, across units. Add the lag as a column, with "
            "data.sort_values(time).groupby(unit)[name].shift(), or use Dynamic for a lagged outcome."
        )
    functions = {call.func for call in calls}

    def read_by(root: ast.AST) -> dict[str, str]:
        names = {}
        for node in ast.walk(root):
            if isinstance(node, ast.Name) and node not in functions and node.id not in ("np", "contr"):
                names[node.id] = quoted.get(node.id, node.id)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
                names[ast.unparse(node)] = ast.literal_eval(node.args[0])
        return names

    columns = read_by(tree)
    coded = [call.args[0] for call in calls if ast.unparse(call.func) == "C" and call.args]
    categories = frozenset(name for argument in coded for name in read_by(argument).values())
    plain = columns and _is_arithmetic(tree) and not {"I", *POINTWISE} & set(columns)
    return Factor(text, columns, categories, ast.unparse(tree) if plain else None)


def _side(parsed: Any) -> Side:
    terms = {
        ":".join(factor.expr for factor in term.factors): tuple(map(_factor, term.factors))
        for term in parsed
        if str(term) != "1"
    }
    return Side(terms, len(terms) < len(parsed), parsed)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Side, Side]:
    from formulaic import Formula, SimpleFormula

    try:
        parsed: Any = Formula(text)
        sides = [getattr(parsed, name, None) for name in ("lhs", "rhs")]
        if all(isinstance(side, SimpleFormula) for side in sides):
            return _side(sides[0]), _side(sides[1])
    except DataError:
        raise
    except Exception as error:  # the parser passes on whatever Python's own parser raises
        raise DataError(
            f"Cannot read the formula {text!r}: {_first_line(error)}. "
            "Write names with spaces or signs between backticks."
        ) from None
    raise DataError(f"The formula must have the form 'outcome ~ regressors', not {text!r}.")


def parse(formula: str) -> tuple[Side, Side]:
    """Return the outcome's side and the regressors' side of a formula."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text such as 'y ~ x1 + x2', not a {type(formula).__name__}.")
    left, right = _parse(formula)
    if len(left.terms) != 1 or left.intercept:
        raise DataError(
            f"The formula {formula!r} must have one outcome before '~'. For a sum, write I(a + b)."
        )
    if left.terms.keys() & right.terms.keys():
        raise DataError(f"The formula {formula!r} has its outcome among the regressors. Remove it there.")
    return left, right


def parse_terms(terms: str | Sequence[str]) -> Side:
    """Parse a list of right-hand-side terms."""
    terms = [terms] if isinstance(terms, str) else list(terms)
    if not all(isinstance(term, str) for term in terms):
        raise DataError(f"Terms must be given as text, such as ['x1', 'log(x2)'], not {terms!r}.")
    return _parse("_ ~ " + (" + ".join(terms) or "1"))[1]


class Design:
    """Turns one side of a formula into columns, and remembers levels and centres for new data.

    Parameters
    ----------
    side : Side
    outcome : bool
        Whether the side must give a single numeric column.

    Attributes
    ----------
    terms : dict
        The column names of each term, known after the first evaluation.
    """

    def __init__(self, side: Side, outcome: bool = False) -> None:
        self.side = side
        self.terms: dict[str, list[str]] = {}
        self._outcome = outcome
        self._spec: Any = None

    def inputs(self, frame: pd.DataFrame) -> dict[str, pd.Series | Array]:
        """Fetch the columns that the side reads: quantities as float64 arrays, the rest as Series."""
        factors = self.side.factors
        coded = {name for factor in factors for name in factor.categories}
        bare = {factor.text for factor in factors if not self._outcome}
        result: dict[str, pd.Series | Array] = {}
        for name in self.side.columns:
            if not frames.has_column(frame, name) and name not in bare and _is_function(name):
                continue
            values = frames.column(frame, name, "the formula")
            categorical = isinstance(values.dtype, pd.CategoricalDtype)
            if values.dtype.kind == "c":
                raise DataError(f"The column {name!r} holds complex numbers; it must hold real ones.")
            if name in coded or values.dtype.kind in "mM" or (categorical and name in bare and _few(values)):
                if name in bare and values.dtype.kind in "mM" and not self._outcome:
                    raise DataError(f"The column {name!r} holds dates. Write C({name}) for a dummy for each.")
                result[name] = values
            elif frames.is_numeric(values):
                logical = values.dtype.kind == "b" and not values.hasnans and not self._is_plain()
                result[name] = values if logical and name not in bare else frames.as_floats(values)
            else:
                numbers = frames.numbers_in_text(values, maybe_codes=name in bare)
                result[name] = values if numbers is None else numbers
        return result

    def _is_plain(self) -> bool:
        return self._spec is None and all(factor.code for factor in self.side.factors)

    def is_direct(self, inputs: dict[str, Any]) -> bool:
        """Tell whether each row is computed on its own, so that a missing input shows in the result."""
        numeric = all(isinstance(inputs.get(name), np.ndarray) for name in self.side.columns)
        return numeric and self._is_plain()

    def evaluate(self, inputs: dict[str, Any], rows: int) -> Iterator[tuple[str, Array]]:
        """Yield the name and the float64 values of each column, in the rows' own order."""
        if self.is_direct(inputs):
            self.terms = {term: [term] for term in self.side.terms}
            for term, factors in self.side.terms.items():
                yield term, _product(factors, inputs)
            return
        for name, values in inputs.items():
            computed = any(
                f.code and name in f.columns.values() and f.text != name for f in self.side.factors
            )
            fitted_as_number = self._spec is None and bool(self.terms)
            textual = isinstance(values, pd.Series) and values.dtype.kind == "O"
            if textual and (computed or fitted_as_number or (self._outcome and name in self.side.terms)):
                raise DataError(
                    f"The column {name!r} must hold numbers, but it holds text such as {show(values.iloc[0])}."
                )
        matrix = self._materialize(inputs, rows)
        names = list(self._spec.column_names)
        if self._outcome and (len(names) != 1 or self._spec.factor_contrasts):
            raise DataError(f"The outcome {next(iter(self.side.terms))!r} must be one numeric column.")
        for position in range(self.side.intercept, len(names)):
            yield names[position], matrix[:, position]

    def _materialize(self, inputs: dict[str, Any], rows: int) -> Array:
        from formulaic import ModelSpec
        from formulaic.errors import DataMismatchWarning

        table = pd.DataFrame(
            {name: _for_formulaic(values) for name, values in inputs.items()}, pd.RangeIndex(rows)
        )
        levels = {
            name: table[name].nunique() for name, values in inputs.items() if isinstance(values, pd.Series)
        }
        widths = {
            term: np.prod(
                [levels.get(name, 1) for f in factors for name in f.categories or {f.text}], dtype=float
            )
            for term, factors in self.side.terms.items()
        }
        widest = max(widths, key=widths.__getitem__)
        require(24.0 * rows * sum(widths.values()), f"the term {widest}, with {widths[widest]:,.0f} columns,")
        spec = self._spec or ModelSpec(formula=self.side.parsed, na_action="ignore", output="numpy")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # Formulaic would give an unknown level the reference level's dummies.
                warnings.simplefilter("error", DataMismatchWarning)
                result = spec.get_model_matrix(table, context=_CONTEXT)
                matrix = np.asarray(result, float)
        except DataMismatchWarning as error:
            unknown = re.search(r"\{.*\}", str(error))
            raise DataError(
                f"The data has categories that the formula does not know: {unknown[0] if unknown else error}. "
                "Use only the levels that the model was given."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # a formula runs the caller's code
            raise DataError(f"Cannot evaluate the formula: {_first_line(error)}.") from error
        self._spec = result.model_spec
        structure = self._spec.structure[self.side.intercept :]
        self.terms = {term: list(part.columns) for term, part in zip(self.side.terms, structure, strict=True)}
        return matrix


def _is_function(name: str) -> bool:
    """Tell whether a name that is not a column means something else, as in ``x.astype(float)``."""
    return name in ("int", "float", "str", "bool", "Treatment", "Sum", "Helmert", "Diff", "Poly")


def _few(values: pd.Series) -> bool:
    """Tell categories from measurements that were merely stored as a categorical."""
    numbers = pd.to_numeric(values.cat.categories.astype(str), errors="coerce")
    return (
        bool(np.mean(np.nan_to_num(numbers.to_numpy(float), posinf=0, neginf=0) % 1 != 0) < 0.5)
        or len(numbers) <= 20
    )


def _for_formulaic(values: pd.Series | Array) -> Any:
    """Give a column one of the few types that every version of formulaic reads correctly."""
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().array
    if frames.is_numeric(values):
        kind = values.dtype.kind
        return (
            frames.as_floats(values)
            if kind == "f" or values.hasnans
            else values.to_numpy(bool if kind == "b" else np.int64)
        )
    return (
        values.array
        if values.dtype.kind in "mM"
        else pd.Series(values.to_numpy(object, na_value=None), dtype=object)
    )


def _product(factors: tuple[Factor, ...], inputs: dict[str, Any]) -> Array:
    parts = []
    with np.errstate(all="ignore"):
        for factor in factors:
            names = {identifier: inputs[name] for identifier, name in factor.columns.items()}
            try:
                parts.append(eval(str(factor.code), {"np": np, "I": np.asarray, **_CONTEXT}, names))
            except (ArithmeticError, TypeError) as error:
                raise DataError(f"Cannot evaluate {factor.text}: {_first_line(error)}.") from None
            if parts[-1].dtype != float:
                raise DataError(f"{factor.text} must give real numbers.")
        return reduce(np.multiply, parts)
