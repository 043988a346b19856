"""What to write for a spelling that comes from R.

A hint gives the same model, or says that there is none. A name that merely looks alike is never offered:
log2 is not log, and ar1 is not ar2.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np

from henderson.errors import InputError

_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")
_FACTOR = "Write C(x) to make a factor."
_SMOOTH = "Penalized smooths are not offered, and a spline of fixed size would be another model."
_NUMBERS = (
    "A column of numbers needs no conversion. For the numbers that labels spell write I(x.astype(float)); "
    "for the ranks of a factor's levels, add a column to the data."
)
_CUT = "For intervals closed on the right write C(np.digitize(x, [2, 5], right=True)), with the inner breaks."

_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "as.character"], _FACTOR),
    **dict.fromkeys(["ordered", "as.ordered"], "Write C(x, contr.poly), which is how R codes it."),
    **dict.fromkeys(["s", "te", "ti", "t2", "pspline", "lo"], _SMOOTH),
    **dict.fromkeys(["as.numeric", "as.double"], _NUMBERS),
    **dict.fromkeys(["cut", "pd.cut"], _CUT),
    "as.integer": "For numbers write np.trunc(x). For the ranks of a factor's levels, add a column.",
    "as.logical": "Write I(x != 0).",
    "is.na": "Rows with a missing value are dropped before a term is evaluated. Add a column to the data.",
    "relevel": "Write C(f, contr.treatment(base='b')) to make b the reference level.",
    "interaction": "Write a:b for the combinations of two factors, with C() around a column of numbers.",
    "ifelse": "Write np.where(condition, yes, no).",
    "pmax": "Write np.maximum(x, y).",
    "pmin": "Write np.minimum(x, y).",
    "ceiling": "Write np.ceil(x).",
    "mean": "Write np.mean(x). To subtract it, center(x) also serves new rows.",
    "median": "Write np.median(x).",
    "quantile": "Write np.quantile(x, p).",
    "sd": "Write np.std(x, ddof=1). To standardize, scale(x) also serves new rows.",
    "var": "Write np.var(x, ddof=1).",
    "ln": "Write log(x).",
    "centre": "Write center(x).",
    "c": "Write a list in square brackets, as [1, 2]. To make a factor, write C(x) with a capital.",
    "ns": (
        "The same natural spline is cr(x, knots=[...], constraints='center'), given the inner knots. "
        "For df=k, ns() puts them at np.quantile(x, np.arange(1, k) / k)."
    ),
    "cbind": (
        "The response is one Gaussian column. Stack several traits in long form, with "
        "residual='us(trait | unit)', or fit each by itself with fit_many(). "
        "On the right, join columns with +."
    ),
    "Error": "Write each error stratum as a random term: Error(block/plot) is (1 | block/plot).",
    "offset": "An offset is added to the formula on its own, as + offset(x).",
}

_STRUCTURES = {
    "un": "Write us(visit | subject).",
    "corAR1": "Write ar1(visit | subject).",
    "corCAR1": "Write sp_exp(time | subject).",
    "ou": "Write sp_exp(time | subject).",
    "corCompSymm": "Write cs(visit | subject).",
    "corSymm": "With a variance for each visit, as varIdent gives, it is us(visit | subject).",
    **dict.fromkeys(["corExp", "exp"], "Write sp_exp(x + y | group)."),
    **dict.fromkeys(["corGaus", "gau"], "Write sp_gau(x + y | group)."),
    "corSpher": "Write sp_sph(x + y | group).",
    "corARMA": "Write arma(visit | subject, p=1, q=1).",
    "varPower": "Write residual='var_power(x)'; for a power in each level of g, var_power(x:g).",
    "varExp": "Write residual='var_exp(x)'; for an exponent in each level of g, var_exp(x:g).",
    "varFixed": "Give weights=, a column that holds 1 / x.",
    "varComb": "Write a product, such as residual='var_power(x) * diag(stratum)'.",
    "varIdent": "Write residual='diag(stratum)'.",
}

_OPERATORS = {
    "%in%": "Between terms, write R's a + b %in% a as a/b. Within I(...) or C(...), write x.isin([1, 2]).",
    "%%": "Write R's %% as %, within I(...).",
    "%/%": "Write R's %/% as //, within I(...).",
    "::": "Leave out the package before '::'.",
    "$": "Name a column without its frame and '$', or put a name that holds '$' in `backticks`.",
    "&&": "Write & for R's &&, as in I((x > 1) & (z > 1)).",
    "!": "Write ~ for R's !, as in I(~(x > 1)).",
}
_OPERATOR = re.compile(r"%in%|%%|%/%|::(?=[^\W\d][\w.]*\()|\$|&&|!(?!=)")
_CALL = re.compile(r"(?<![\w.])((?:as|is)\.[\w.]+)\s*\(")

# For a name that is no column.
CONSTANTS = {
    "T": " For R's T write True.",
    "F": " For R's F write False.",
    "pi": " For the constant write np.pi.",
    "Inf": " For infinity write np.inf.",
    "NA": " A term cannot give missing values: put them in the data.",
}


def refuse_r_syntax(text: str) -> None:
    """Refuse, with the remedy, what R can parse and Python cannot."""
    bare = _QUOTED.sub("_", text)
    if match := _OPERATOR.search(bare):
        raise InputError(f"Cannot read {text!r}. {_OPERATORS[match[0]]}")
    if match := _CALL.search(bare):
        raise unknown_function(match[1], ())


def is_foreign(function: str) -> bool:
    """Whether a dotted name is a function of another library, and not a method of some column."""
    return function in _FUNCTIONS or function.startswith(("math.", "numpy.", "jnp."))


def unknown_function(name: str, known: Iterable[str]) -> InputError:
    """The error for a function that a term calls."""
    short = name.rpartition(".")[2]
    if name not in _FUNCTIONS and isinstance(getattr(np, short, None), np.ufunc):
        hint = f" Write np.{short}(...)."
    else:
        hint = _hint(name, _FUNCTIONS | _STRUCTURES, known) or " NumPy's functions are written np.name(...)."
    return InputError(f"There is no function {name!r} for a term of a formula.{hint}")


def unknown_structure(name: str, known: Iterable[str]) -> InputError:
    """The error for a covariance structure."""
    names = sorted(known)
    hint = _hint(name, _FUNCTIONS | _STRUCTURES, names)
    return InputError(
        f"There is no covariance structure {name!r}.{hint} The structures are {', '.join(names)}."
    )


def _hint(name: str, remedies: Mapping[str, str], known: Iterable[str]) -> str:
    """The remedy for this name; or a known name in another case or, if it is long, with letters swapped."""
    if name in remedies:
        return f" {remedies[name]}"
    typed = name.lower()
    same = [other for other in known if other.lower() == typed]
    swapped = [other for other in known if len(name) > 3 and sorted(other) == sorted(name) and name.isalpha()]
    offers = " or ".join(map(repr, same or swapped))
    return f" Did you mean {offers}?" if offers else ""
