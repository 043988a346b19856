"""The programs of the first tables, made ready while the search is still being compiled."""

from __future__ import annotations

from typing import Any

import numpy as np

from henderson.estimation import drivers
from henderson.inference.effects import effects_of
from henderson.inference.methods import Method
from henderson.inference.questions import Coefficients, Question, answer, portions
from henderson.mme import System, mse
from henderson.runtime.devices import Alone


def _on_zeros(system: System, question: Question, functions: Coefficients) -> tuple[Any, ...]:
    """Arguments for `answer`, of the shapes that the estimator of a single fit gives it."""
    k = system.layout.count
    root = np.zeros((k, k) if question.derivatives else 0)
    return question, system.data, system.response, np.zeros(k), root, functions


def compile_coefficients(system: System, method: Method) -> None:
    """Compile the program of the coefficients' table, by a run on zeros."""
    Alone().map(answer, *_on_zeros(system, Question.of(system.layout, mse.fixed, method), None), size=1)


def rehearse_tables(system: System, method: Method) -> None:
    """Trace the tables of b and of u, if the model is tiny. Its search takes longer to compile than that."""
    if not drivers.is_tiny(system.layout, system.data):
        return
    program = Alone().program(answer)
    program.rehearse(*_on_zeros(system, Question.of(system.layout, mse.fixed, method), None))
    if system.design.terms:
        effects = next(portions(system, effects_of(system.design, None)))
        program.rehearse(*_on_zeros(system, effects.question(method), effects.coefficients))
