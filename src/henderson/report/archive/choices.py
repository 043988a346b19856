"""What a model may have beyond its design: a solver that the user chose, and numbers that were replaced."""

from __future__ import annotations

import jax
import numpy as np

from henderson.design import Design
from henderson.design.observations import NOTHING, Observations
from henderson.formula.replacing import checked, replaced_design
from henderson.mme import SOLVERS, Systems
from henderson.report.archive.container import Json, Unknown, ZipReader, ZipWriter, known


def write_choices(writer: ZipWriter, systems: Systems) -> Json:
    """The sections "solver" and "replaced", each only if there is something to say."""
    sections: Json = {} if systems.solver == "auto" else {"solver": systems.solver}
    if systems.origin is not None:
        new = systems.origin[1]
        arrays, tree = jax.tree.flatten({name: getattr(new, name) for name in new.names})
        members = [writer.array(f"replaced/{i}", np.asarray(array, float)) for i, array in enumerate(arrays)]
        sections["replaced"] = jax.tree.unflatten(tree, members)
    return sections


def read_choices(reader: ZipReader, design: Design) -> Systems:
    """The systems of the `design` that the file was made from, with the choices in those sections."""
    if (solver := reader.manifest.get("solver", "auto")) not in ("auto", *SOLVERS):
        raise Unknown(solver)
    systems = Systems(design, solver=solver)
    if "replaced" not in reader.manifest:
        return systems
    members = known(reader.manifest["replaced"], *Observations._fields)
    new = checked(
        design, NOTHING._replace(**jax.tree.map(lambda name: reader.array(name, "f", None), members))
    )
    return systems.replaced(replaced_design(design, new), new)
