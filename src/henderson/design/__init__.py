"""A frame and a formula, or plain matrices → labelled arrays. Every check of user input is here.

`syntax` and `formula` read the text. `table` and `rows` read the data and mask its rows. `columns`, `terms`
and `residual` make X, Z and R from them, and `coding` does the same again for new rows.
"""

from henderson.design.arrays import Design, Residual, Term
from henderson.design.build import from_formula
from henderson.design.coding import Coding, NewLevels, NewRows, ResidualRows
from henderson.design.identifiability import check_identifiable
from henderson.design.matrices import from_matrices
from henderson.design.names import effect_names, effect_position

__all__ = [
    "Coding",
    "Design",
    "NewLevels",
    "NewRows",
    "Residual",
    "ResidualRows",
    "Term",
    "check_identifiable",
    "effect_names",
    "effect_position",
    "from_formula",
    "from_matrices",
]
