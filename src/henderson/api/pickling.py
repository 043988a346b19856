"""Every result is pickled as a call of `hd.load` on a saved file, so that it names nothing that may move."""

from __future__ import annotations

import copyreg
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from henderson.analysis.power import Power
from henderson.analysis.profile import Profile
from henderson.analysis.resampling import BootstrapTest
from henderson.inference.region import Region, fields_of
from henderson.inference.wald import Test
from henderson.report.document import Document
from henderson.runtime.compiled import own_settings
from henderson.runtime.public import Pickled

if TYPE_CHECKING:
    from henderson.report.archive.subjects import Subject


@own_settings()
def pickled(subject: Subject) -> Pickled:
    """The `__reduce__` of what holds the subject."""
    # What many responses need is slow to import.
    from henderson.report.archive import subjects

    return subjects.pickled(subject)


@own_settings()
def save(subject: Subject, path: str | os.PathLike[str]) -> None:
    """Write its file."""
    from henderson.report.archive import container, subjects

    subjects.save(subject, container.as_path(path))


def pickled_record(kind: str, fields: Mapping[str, object]) -> Pickled:
    """The `__reduce__` of a result that holds no model."""
    from henderson.report.archive.subjects import Record

    return pickled(Record(kind, fields))


# These classes are defined below the format, which they cannot import.
copyreg.pickle(Test, lambda test: pickled_record("test", vars(test)))
copyreg.pickle(Region, lambda region: pickled_record("region", fields_of(region)))
copyreg.pickle(Profile, lambda profile: pickled_record("profile", vars(profile)))
copyreg.pickle(BootstrapTest, lambda test: pickled_record("bootstrap test", vars(test)))
copyreg.pickle(Power, lambda power: pickled_record("power", vars(power) | {"seed": str(power.seed)}))
copyreg.pickle(Document, lambda text: pickled_record("summary", {"text": str(text), "html": text.html()}))
