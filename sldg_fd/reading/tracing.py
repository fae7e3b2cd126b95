"""Call a NumPy function with symbols, to find the formula that it computes."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..expressions.calls import NO_POINT, Call, called_number
from ..expressions.data import terminals
from ..expressions.formula import formula_of, function_of_time
from ..support.firedrake_types import Constant, Expr


class NotTraced(TypeError):
    """The function asks NumPy for something that has no formula."""


def _number(value: Any) -> Any:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, ufl.classes.Condition) else value


def _truth(value: Any) -> Any:
    return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)


def _clip(value: Any, lower: Any, upper: Any) -> Any:
    value = value if lower is None else ufl.max_value(value, lower)
    return value if upper is None else ufl.min_value(value, upper)


#: By NumPy's names. These take numbers.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{n: getattr(ufl, n) for n in "exp sqrt sin cos tan sinh cosh tanh sign erf".split()},
    **{f"arc{n}": getattr(ufl, f"a{n}") for n in ("sin", "cos", "tan", "tan2")},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul},
    **{"divide": operator.truediv, "power": operator.pow, "negative": operator.neg},
    **{"less": ufl.lt, "less_equal": ufl.le, "greater": ufl.gt, "greater_equal": ufl.ge},
    **{"equal": ufl.eq, "not_equal": ufl.ne, "log": ufl.ln, "absolute": abs, "clip": _clip},
    **{"maximum": ufl.max_value, "minimum": ufl.min_value, "positive": lambda a: a},
    **{"zeros_like": lambda a: 0.0, "ones_like": lambda a: 1.0, "full_like": lambda a, b: b},
    "square": lambda a: a * a,
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "heaviside": lambda a, b: ufl.conditional(a > 0, 1, ufl.conditional(a < 0, 0, b)),
}
#: A field is as well served by a call of these. A function of the solution needs a formula.
_OF_THE_SOLUTION: dict[str, Callable[..., Any]] = {
    **{"real": ufl.real, "imag": ufl.imag, "conjugate": ufl.conj, "fabs": abs},
    **{"float_power": operator.pow, "fmax": ufl.max_value, "fmin": ufl.min_value},
    "log1p": lambda a: ufl.ln(1 + a),
    "expm1": lambda a: ufl.exp(a) - 1,
    "log2": lambda a: ufl.ln(a) / math.log(2),
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "cbrt": lambda a: ufl.sign(a) * abs(a) ** (1 / 3),
    "reciprocal": lambda a: 1 / a,
    "arcsinh": lambda a: ufl.sign(a) * ufl.ln(abs(a) + ufl.sqrt(1 + a * a)),
}
#: These take conditions.
_LOGIC = {"logical_and": ufl.And, "logical_or": ufl.Or, "logical_not": ufl.Not}
_LOGIC |= {"bitwise_and": ufl.And, "bitwise_or": ufl.Or, "invert": ufl.Not}
#: These make truth values of truth values.
_KEEP_TRUTH = "multiply", "maximum", "minimum", "absolute", "where", "zeros_like", "ones_like"


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """UFL that NumPy takes for an array."""

    def __init__(self, value: Any, tracer: Tracer, is_truth: bool = False) -> None:
        self.value, self._tracer = value, tracer
        self.is_truth = is_truth or isinstance(value, ufl.classes.Condition)

    real, imag = property(np.real), property(np.imag)

    def conj(self) -> Any:
        return np.conj(self)

    conjugate = conj

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            raise NotTraced(f"{ufunc.__name__}.{method} has no formula")
        (target,) = options.pop("out", [None])
        found = self._tracer.apply(ufunc, inputs, options)
        if target is None:
            return found
        target.value = found.value  # as in v += x
        return target

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return self._tracer.apply(function, inputs, options)

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no single truth value, so use np.where in place of if")

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise NotTraced("a symbol has no values to put in an array")


def _plain(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.item()
    return value.value if isinstance(value, _Symbol) else value


def _as_result(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(map(_as_result, value))
    return _number(_plain(value))


class Tracer:
    """``time`` is the Constant among the arguments that stands for the time, if any."""

    def __init__(self, name: str, time: Constant | None, of_the_solution: bool = False) -> None:
        self._name, self._time = name, time
        self._operations = _OPERATIONS | _OF_THE_SOLUTION if of_the_solution else _OPERATIONS

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Expr]) -> Any:
        """What the function returns, with UFL for each array."""
        try:
            return _as_result(function(*(_Symbol(each, self) for each in arguments)))
        except NotTraced:
            raise
        except Exception as error:
            try:  # it may be written with Firedrake's functions
                return _as_result(function(*arguments))
            except Exception:
                raise error from None

    def apply(self, function: Any, inputs: Sequence[Any], options: dict[str, Any]) -> _Symbol:
        name = function.__name__
        if options or not (name in self._operations or name in _LOGIC or name == "where"):
            return _Symbol(self._of_time(function, inputs, options), self)
        values, operands = list(map(_plain, inputs)), inputs[name == "where" :]
        are_truths = all(
            each.is_truth if isinstance(each, _Symbol) else isinstance(each, (bool, np.bool_))
            for each in operands
        )
        if name in _LOGIC:
            value = _LOGIC[name](*map(_truth, values))
        elif name == "where":
            value = ufl.conditional(_truth(values[0]), *map(_number, values[1:]))
        elif name == "add" and are_truths:  # as NumPy adds those
            value = ufl.Or(*map(_truth, values))
        else:
            value = self._operations[name](*map(_number, values))
        return _Symbol(value, self, are_truths and name in _KEEP_TRUTH)

    def _of_time(self, function: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Expr:
        """Any function of the time alone is one number, which a call can give in each step."""
        refusal = NotTraced(f"np.{function.__name__} has no formula")
        if self._time is None:
            raise refusal
        arguments = self._in_time([*inputs, *options.values()], refusal)

        def number(t: float) -> Any:
            values = arguments(t)
            return function(*values[: len(inputs)], **dict(zip(options, values[len(inputs) :])))

        call = Call(self._name, number, coordinates=0, takes_time=True)
        if np.iscomplexobj(call(NO_POINT)):
            raise refusal
        found = called_number(call, "whole", self._time)
        if function is np.interp and len(inputs) > 1 and _plain(inputs[0]) is self._time:
            found.knots = np.asarray(inputs[1], dtype=float)
        return found

    def _in_time(self, value: Any, refusal: NotTraced) -> Callable[[float], Any]:
        if isinstance(value, (list, tuple)):
            parts = [self._in_time(each, refusal) for each in value]
            return lambda t: [part(t) for part in parts]
        if not isinstance(value, _Symbol):
            return lambda t: value
        expression, kind = ufl.as_ufl(_number(value.value)), bool if value.is_truth else float
        if ufl.domain.extract_domains(expression) or terminals([expression], fd.Function):
            raise refusal
        evaluate = function_of_time([formula_of(expression, {"t": self._time})])
        return lambda t: kind(evaluate(t)[0])
