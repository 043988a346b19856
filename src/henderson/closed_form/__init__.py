"""The formulas of Witkovský (2012) in dense NumPy, with the misprints corrected.

`Simple` is the variance-components model at one σ², with the explicit Δ_i formulas. `General` is any G and
R, given with their derivatives, through the operators `D`. Indices count from 0, so the paper's σ²_{s+1}
is index s. Nothing here is shared with the engine: the two check each other in `henderson.verify`.
"""

from henderson.closed_form.general import General
from henderson.closed_form.operators import D
from henderson.closed_form.simple import Simple

__all__ = ["D", "General", "Simple"]
