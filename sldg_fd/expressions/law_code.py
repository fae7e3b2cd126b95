"""C for a function of the density. Its numbers stay outside, so that new ones need no compiler."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..support.types import Array
from .formula import Formula, Leaf, Operation, operation_on, parts_of

DENSITY = "density"
#: How the names begin of the real and the imaginary parts of a system's components.
PART = "z"

_MOST_TERMS = 32
_NOT_SMOOTH = ("if", "min", "max", "abs")
_TEMPLATES = {
    "exp": "lane_exp({0})",
    "ln": "lane_log({0})",
    "tanh": "lane_tanh({0})",
    "abs": "CHOOSE({0} < 0, -{0}, {0})",
    "min": "CHOOSE({0} < {1}, {0}, {1})",
    "max": "CHOOSE({0} > {1}, {0}, {1})",
    "if": "CHOOSE({0} != 0, {1}, {2})",
    "and": "{0} * {1}",
    "or": "{0} + {1} - {0} * {1}",
    "not": "1 - {0}",
    "power": "BY_LANE(pow(LANE({0}, l), LANE({1}, l)))",
    "atan2": "BY_LANE(atan2(LANE({0}, l), LANE({1}, l)))",
    **{
        name: f"CHOOSE({{0}} {sign} {{1}}, 1.0, 0.0)"
        for name, sign in {"less": "<", "at_most": "<=", "equal": "==", "unequal": "!="}.items()
    },
    **{
        name: f"BY_LANE({name}(LANE({{0}}, l)))"
        for name in ("cos", "sin", "tan", "cosh", "sinh", "acos", "asin", "atan", "erf")
    },
}

#: Pairs of an exponent and its coefficient.
_Powers = list[tuple[float, Formula]]


@dataclass(frozen=True)
class LawCode:
    #: Defines ``law_at`` and, if there is a formula, ``primitive_at``; see ``kernels/laws.c``.
    #: For a list, it defines ``force_at`` of ``kernels/mixtures.c``.
    text: str
    numbers: Array
    has_primitive: bool
    is_smooth: bool
    #: The name of an operation that has no C here, if any.
    unknown: str


def law_code(formula: Formula, leaves: Sequence[Leaf]) -> LawCode:
    names = {part.name for part in parts_of(formula) if isinstance(part, Operation)}
    if unknown := sorted(names - {"sum", "product", "list", *_TEMPLATES}):
        return LawCode("", np.zeros(0), False, False, unknown[0])
    numbers = list[float]()
    if "list" in names:
        text = _function("force", formula, leaves, numbers)
        return LawCode(text, np.array([*numbers, 0.0]), False, False, "")
    text, primitive = _function("law", formula, leaves, numbers), _primitive(formula)
    if primitive is not None:
        text += _function("primitive", primitive, leaves, numbers)
    smooth = names.isdisjoint(_NOT_SMOOTH)
    return LawCode(text, np.array([*numbers, 0.0]), primitive is not None, smooth, "")


def _function(name: str, formula: Formula, leaves: Sequence[Leaf], numbers: list[float]) -> str:
    lines, variables = list[str](), dict[Formula, str]()

    def define(value: str) -> str:
        lines.append(f"    STAGE(v{len(lines)}, {value});\n")
        return f"v{len(lines) - 1}[q]"

    def operand(part: Formula) -> str:
        if isinstance(part, float):
            numbers.append(part)
            return define(f"c[{len(numbers) - 1}]")
        return variables[part]

    for part in parts_of(formula):
        if isinstance(part, Leaf) and part.name.startswith(PART):
            value = f"rho[{part.name.removeprefix(PART)}]"
        elif isinstance(part, Leaf):
            value = "rho[q]" if part.name == DENSITY else f"field[q * NF + {leaves.index(part)}]"
        elif part.name == "list":
            continue
        elif part.name in ("sum", "product"):
            value = (" + " if part.name == "sum" else " * ").join(map(operand, part.operands))
        elif part.name == "power" and (quarters := _quarters(part.operands[1])):
            value = _by_roots(operand(part.operands[0]), quarters)
        elif part.name == "power" and _is_fractional(part.operands[1]):
            base, exponent = map(operand, part.operands)
            value = f"lane_exp({exponent} * {define(f'lane_log({base})')})"
        else:
            value = _TEMPLATES[part.name].format(*map(operand, part.operands))
        variables[part] = define(value)
    if isinstance(formula, Operation) and formula.name == "list":
        results = [f"rho[{i}] = {operand(part)}" for i, part in enumerate(formula.operands)]
    else:
        results = [f"rho[q] = {operand(formula)}"]
    head = f"INLINE void {name}_at(int count, lanes *rho, const double *c, const double *field)"
    return f"\n{head} {{\n{''.join(lines)}    EACH_POINT {', '.join(results)};\n}}\n"


def _is_fractional(exponent: Formula) -> bool:
    """Only then does a negative base have no power, so that its logarithm loses nothing."""
    return isinstance(exponent, float) and not exponent.is_integer()


def _quarters(exponent: Formula) -> int:
    """Four times an exponent that products and square roots can make, or else 0."""
    simple = isinstance(exponent, float) and (4 * exponent).is_integer() and abs(exponent) <= 16
    return int(4 * exponent) if isinstance(exponent, float) and simple else 0


def _by_roots(base: str, quarters: int) -> str:
    whole, rest = divmod(abs(quarters), 4)
    factors = [base] * whole + [f"lane_sqrt({base})"] * (rest // 2)
    product = " * ".join(factors + [f"lane_sqrt(lane_sqrt({base}))"] * (rest % 2))
    return product if quarters > 0 else f"1 / ({product})"


def _primitive(formula: Formula) -> Formula | None:
    """For a sum of powers of the density, which most laws are."""
    if (powers := _as_powers(formula)) is None or any(p <= -1 for p, _ in powers):
        return None
    density = Leaf(DENSITY, None, None)
    # Not folded, so that a coefficient of exactly 1 does not change the text.
    terms = (
        Operation("product", (c, Operation("power", (density, p + 1)), 1 / (p + 1)))
        for p, c in powers
    )
    return Operation("sum", tuple(terms))


def _as_powers(formula: Formula) -> _Powers | None:
    if not any(isinstance(p, Leaf) and p.name == DENSITY for p in parts_of(formula)):
        return [(0.0, formula)]
    if not isinstance(formula, Operation):
        return [(1.0, 1.0)]
    parts = [found for operand in formula.operands if (found := _as_powers(operand)) is not None]
    if len(parts) < len(formula.operands):
        return None
    if formula.name == "sum":
        return [term for part in parts for term in part]
    if formula.name == "power" and isinstance(exponent := formula.operands[1], float):
        if len(parts[0]) == 1:
            ((p, c),) = parts[0]
            return [(p * exponent, operation_on("power", c, exponent))]
        if exponent not in (2, 3, 4):
            return None
        parts = parts[:1] * int(exponent)
    elif formula.name != "product":
        return None
    return reduce(_times, parts) if np.prod(list(map(len, parts))) <= _MOST_TERMS else None


def _times(first: _Powers, second: _Powers) -> _Powers:
    return [(p + q, operation_on("product", a, b)) for p, a in first for q, b in second]
