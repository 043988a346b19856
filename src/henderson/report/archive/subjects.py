"""What a file can hold, and the sections that each kind has."""

from __future__ import annotations

import io
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from henderson.design import Design
from henderson.errors import InputError
from henderson.formula.source import vector_of
from henderson.inference.fitted import Fitted
from henderson.mme import Systems
from henderson.repeated.run import Run
from henderson.report.archive import container, fitting, scalars
from henderson.report.archive.choices import read_choices, write_choices
from henderson.report.archive.container import PLAIN_KINDS, Json, Unknown, ZipReader, ZipWriter, known
from henderson.report.archive.fingerprint import check_fingerprint, write_fingerprint
from henderson.report.archive.handed_in import HandedIn
from henderson.report.archive.recipe import read_model, write_model
from henderson.report.archive.vectors import read_index, read_vector, write_index, write_vector
from henderson.runtime.public import Pickled, PublicName


class Draws(NamedTuple):
    """A bootstrap: the `run` on the responses that the `seed` drew from a fit."""

    fitted: Fitted
    seed: int
    run: Run


class Record(NamedTuple):
    """A result that holds no model, such as a test. Its `fields` are scalars, arrays, indexes and frames."""

    kind: str
    fields: Mapping[str, Any]


# A model, a fit, many fits, a bootstrap, or another result.
Subject: TypeAlias = Systems | Fitted | Run | Draws | Record


def _systems_of(subject: Systems | Fitted | Run | Draws) -> Systems:
    if isinstance(subject, Run):
        return subject.job.problem.systems.model
    fitted = subject.fitted if isinstance(subject, Draws) else subject
    return fitted.problem.systems if isinstance(fitted, Fitted) else fitted


def _design_of(subject: Systems | Fitted | Run | Draws) -> Design:
    """That of the formula or the matrices, before any numbers were replaced."""
    systems = _systems_of(subject)
    return systems.design if systems.origin is None else systems.origin[0].design


def _handed_in(subject: Subject) -> HandedIn:
    if isinstance(subject, Record):
        return HandedIn({})
    fitted = subject.fitted if isinstance(subject, Draws) else subject
    problem = (
        fitted.job.problem
        if isinstance(fitted, Run)
        else fitted.problem
        if isinstance(fitted, Fitted)
        else None
    )
    return HandedIn.of(_design_of(subject), None if problem is None else problem.penalty)


def _write(writer: ZipWriter, subject: Subject) -> Json:
    if isinstance(subject, Record):
        fields = {name: _write_field(writer, name, value) for name, value in subject.fields.items()}
        return {"kind": subject.kind, "fields": fields}
    design, fitted = _design_of(subject), subject.fitted if isinstance(subject, Draws) else subject
    theta = fitted.estimates.theta if isinstance(fitted, Fitted) else None
    model = {"model": write_model(writer, design), "fingerprint": write_fingerprint(writer, design, theta)}
    if design.mapping is not None:
        model["reparametrized"] = True
    model |= write_choices(writer, _systems_of(subject))
    if isinstance(subject, Fitted):
        return {"kind": "fit", **model, "fit": fitting.write_fitted(writer, subject)}
    if isinstance(subject, Run):
        return {"kind": "fits", **model, "fits": fitting.write_run(writer, subject)}
    if isinstance(subject, Draws):
        fit, fits = fitting.write_fitted(writer, subject.fitted), fitting.write_run(writer, subject.run)
        return {"kind": "bootstrap", **model, "fit": fit, "seed": str(subject.seed), "fits": fits}
    return {"kind": "model", **model}


def _read_design(reader: ZipReader, given: HandedIn) -> Design:
    design = read_model(reader, reader.manifest["model"], given.covariances)
    if "reparametrized" in reader.manifest:
        design = given.reparametrized(design, reader.name)
    check_fingerprint(reader, reader.manifest["fingerprint"], design)
    return design


def read(reader: ZipReader, given: HandedIn) -> Subject:
    """What the file holds."""
    manifest, kind = reader.manifest, reader.manifest["kind"]
    if "fields" in manifest:
        fields = known(manifest, "kind", "fields")["fields"]
        return Record(kind, {name: _read_field(reader, entry) for name, entry in fields.items()})
    sections = {"model": (), "fit": ("fit",), "fits": ("fits",), "bootstrap": ("fit", "seed", "fits")}
    if kind not in sections:
        raise Unknown(kind)
    known(manifest, "kind", "model", "fingerprint", "solver", "replaced", "reparametrized", *sections[kind])
    systems = read_choices(reader, _read_design(reader, given))
    if kind == "model":
        return systems
    if kind == "fits":
        return fitting.read_run(reader, manifest["fits"], systems, given)
    fitted = fitting.read_fitted(reader, manifest["fit"], systems, given)
    if kind == "fit":
        return fitted
    return Draws(fitted, int(manifest["seed"]), fitting.read_run(reader, manifest["fits"], systems, given))


def _write_field(writer: ZipWriter, stem: str, value: object) -> Json:
    if isinstance(value, np.ndarray):
        return {"array": writer.array(stem, value)}
    if isinstance(value, pd.Index):
        return {"index": write_index(writer, stem, value)}
    if isinstance(value, pd.DataFrame):
        columns = (vector_of(column) for _, column in value.items())
        return {
            "index": write_index(writer, f"{stem}/index", value.index),
            "columns": write_index(writer, f"{stem}/columns", value.columns),
            "data": [write_vector(writer, f"{stem}/data/{i}", column) for i, column in enumerate(columns)],
        }
    return {"scalar": scalars.encode(value, writer.may_pickle)}


def _read_field(reader: ZipReader, entry: Json) -> object:
    if "scalar" in known(entry, "scalar", "array", "index", "columns", "data"):
        return scalars.decode(entry["scalar"], reader.may_unpickle)
    if "array" in entry:
        return reader.array(entry["array"], PLAIN_KINDS, None)
    index = read_index(reader, entry["index"])
    if "data" not in entry:
        return index
    vectors = (read_vector(reader, each, len(index)) for each in entry["data"])
    frame = pd.DataFrame({i: pd.Series(values, dtype=values.dtype) for i, values in enumerate(vectors)})
    return frame.set_axis(index).set_axis(read_index(reader, entry["columns"]), axis=1)


def _write_to(file: IO[bytes], subject: Subject, *, may_pickle: bool) -> None:
    with container.writing(file, may_pickle=may_pickle) as writer:
        writer.manifest(_write(writer, subject))


def save(subject: Subject, path: Path) -> None:
    """Write the file, and see that its model comes out again: later the data may be gone."""
    with container.replacing(path) as file:
        _write_to(file, subject, may_pickle=False)
        # The function of a Custom may read other values by now, which is no fault of the file.
        if any(_handed_in(subject)[:2]):
            return
        try:
            with container.reading(file, "the new file", may_unpickle=False) as reader:
                _read_design(reader, HandedIn({}))
        except InputError as error:
            raise InputError(
                f"{path} is not written, because it could not be opened again. The formula and the data must "
                "give the same model each time, as one with random numbers does not."
            ) from error


def pickled(subject: Subject) -> Pickled:
    """A call of `hd.load` on the bytes of the file, with the functions of the user's that it needs."""
    _write_to(file := io.BytesIO(), subject, may_pickle=True)
    given = {name: value for name, value in _handed_in(subject)._asdict().items() if value is not None}
    load = partial(PublicName("henderson:load"), **given, allow_pickle=True)
    return load, (file.getvalue(),)
