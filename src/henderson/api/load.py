"""`hd.load`."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Mapping
from typing import IO, Any

from henderson.analysis.power import Power
from henderson.analysis.profile import Profile
from henderson.analysis.resampling import BootstrapTest
from henderson.api.bootstrap import Bootstrap
from henderson.api.fit import Fit
from henderson.api.fit_by import fits_by
from henderson.api.fits import Fits, Tests
from henderson.api.model import model_of
from henderson.api.release import read_pickle
from henderson.cov import Custom
from henderson.cov.catalogue import catalogue
from henderson.errors import InputError
from henderson.inference.fitted import Fitted
from henderson.inference.region import region_of
from henderson.inference.wald import Test
from henderson.repeated.run import Run
from henderson.report.archive import container, subjects
from henderson.report.archive.handed_in import HandedIn
from henderson.report.archive.subjects import Draws, Record, Subject
from henderson.report.document import Document
from henderson.runtime.concrete import needs_values

# How a pickle begins: with its protocol from 2 on, and before that with a name or a container.
_PICKLE_STARTS = (b"\x80", b"ccopy_reg\n", b"cfunctools\n")
_RECORDS: dict[str, Callable[..., object]] = {
    "test": Test,
    "tests": Tests,
    "region": region_of,
    "profile": Profile,
    "bootstrap test": BootstrapTest,
    "power": lambda seed, **fields: Power(**fields, seed=int(seed)),
    "summary": Document.showing,
}


@needs_values
def load(
    path: str | os.PathLike[str] | bytes,
    *,
    covariances: Mapping[str, Custom] | None = None,
    allow_pickle: bool = False,
    reparametrize: tuple[Any, ...] | None = None,
    penalty: Callable[..., Any] | None = None,
) -> Any:
    """Open what `Fit.save` or `Fits.save` wrote, in this or any earlier version. Nothing is fitted again.

    The file holds a formula, which is code and is run: open none that you do not trust.

    Args:
        path: The file, or its bytes.
        covariances: {name: hd.cov.Custom}, for each structure of your own that the model calls. It is
            checked against the matrix in the file.
        allow_pickle: Whether the file may be a pickle, as of a fit of the first release.
        reparametrize: `(fn, start, bounds)`, as `Model.reparametrize` was given them, if it was.
        penalty: That of the fit, if it has one. Both are checked as `covariances` are.

    Returns:
        The `Fit` or the `Fits`; of a pickle, whatever it holds.

    Example:
        >>> fit.save("sleep.fit")
        >>> hd.load("sleep.fit").predict({"Days": [10], "Subject": [308]})["estimate"].round(1).tolist()
        [450.3]
    """
    # A bad argument is refused here, where it cannot be put down to the file.
    catalogue(covariances)
    given = HandedIn(covariances or {}, reparametrize, penalty)
    if isinstance(path, bytes):
        return _read(io.BytesIO(path), "The saved result", given, allow_pickle)
    name = container.as_path(path)
    if not os.path.isfile(name):
        raise InputError(f"{name} is not a file." if os.path.exists(name) else f"There is no file {name}.")
    try:
        with name.open("rb") as file:
            return _read(file, str(name), given, allow_pickle)
    except OSError as error:
        raise InputError(f"{name} cannot be read ({error.strerror}).") from error


def _read(file: IO[bytes], name: str, given: HandedIn, allow_pickle: bool) -> object:
    start = file.read(max(map(len, _PICKLE_STARTS)))
    if start.startswith(container.MAGIC):
        with container.reading(file, name, may_unpickle=allow_pickle) as reader:
            return _result(subjects.read(reader, given))
    if container.MAGIC.startswith(start):
        raise InputError(f"{name} is empty or cut short: it has {len(start)} bytes.")
    if allow_pickle:
        file.seek(0)
        return read_pickle(file, name, given.covariances, _result)
    if start.startswith(_PICKLE_STARTS):
        raise InputError(
            f"{name} is a pickle, and opening one can run any code. If you trust it, pass allow_pickle=True, "
            "and then save() the fit."
        )
    raise InputError(f"{name} is not a saved fit, or is damaged: it does not begin as save() writes one.")


def _result(subject: Subject) -> object:
    """What the user holds of it."""
    if isinstance(subject, Record):
        if subject.kind not in _RECORDS:
            raise container.Unknown(subject.kind)
        return _RECORDS[subject.kind](**subject.fields)
    if isinstance(subject, Draws):
        fit = Fit(model_of(subject.fitted.problem.systems), subject.fitted)
        return Bootstrap(fit, subject.seed, subject.run)
    if isinstance(subject, Fitted):
        return Fit(model_of(subject.problem.systems), subject)
    if isinstance(subject, Run) and subject.job.has_own_rows:
        return fits_by(subject)
    if isinstance(subject, Run):
        return Fits(model_of(subject.job.problem.systems.model), subject)
    return model_of(subject)
