"""The cache of compiled programs, on a program that is quick to compile."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import henderson as hd
from henderson.cov.linear import CompoundSymmetry
from henderson.mme.layout import Layout
from henderson.runtime import compiled, store
from henderson.search.feasible import natural


class Counted:
    """`natural` under jit, counting its compilations."""

    def __init__(self):
        self.jitted, self.count = jax.jit(natural, static_argnums=0), 0

    def __call__(self, *arguments):
        return self.jitted(*arguments)

    def lower(self, *arguments):
        self.count += 1
        return self.jitted.lower(*arguments)


def compilations(size=4, **options):
    """Of a first call in a new process. The program maps the eigenvalues (1, 9) to σ² and σ₁."""
    hd.enable_cache(**options)
    layout, jitted = (
        Layout((), CompoundSymmetry(size).search((False, False)), True, (), (), 1, False),
        Counted(),
    )
    result = compiled.store.call(natural, {}, jitted, layout, np.array([1.0, 9.0]))
    np.testing.assert_allclose(result, [1, 8 / size], rtol=1e-6)
    return jitted.count


def test_a_program_is_kept_privately_under_its_static_argument(tmp_path):
    assert [compilations(), compilations(), compilations(5), compilations(5)] == [1, 0, 1, 0]
    assert compiled.store.folder == (tmp_path / "cache" / "henderson").resolve()
    assert compiled.store.folder.stat().st_mode & 0o777 == 0o700


def test_another_source_or_machine_gets_its_own_program(monkeypatch):
    compilations()
    monkeypatch.setattr(store, "_setting", lambda: "another")
    assert compilations() == 1


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + b"wrong" + b[1004:]])
def test_a_damaged_file_is_replaced(damage):
    compilations()
    (path,) = compiled.store.folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def fail(*_):
    raise jax.errors.JaxRuntimeError("NOT_FOUND: no such function")


def test_a_sound_file_that_does_not_load_is_replaced():
    compilations()
    (path,) = compiled.store.folder.iterdir()
    content = pickle.dumps((b"no program", None, None))
    path.write_bytes(store._checksum(path, content) + content)
    assert [compilations(), compilations()] == [1, 0]


def test_a_program_that_fails_on_its_call_is_removed_and_compiled_again(monkeypatch):
    compilations()
    with monkeypatch.context() as patch:
        patch.setattr(store, "_load", lambda _: fail)
        assert compilations() == 1
    assert not list(compiled.store.folder.iterdir())
    assert [compilations(), compilations()] == [1, 0]


BESIDE_JAX = """
import jax, numpy as np, henderson as hd
from henderson.cov.linear import CompoundSymmetry
from henderson.search.feasible import natural
from henderson.mme.layout import Layout
from henderson.runtime.compiled import Program

jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
layout = Layout((), CompoundSymmetry(4).search((False, False)), True, (), (), 1, False)
for stored in (False, True, True):
    if stored:
        hd.enable_cache()
    np.testing.assert_allclose(Program(natural, optimized=True)(layout, np.array([1.0, 9.0])), [1, 2])
    jax.clear_caches()
"""


def test_a_program_from_the_persistent_cache_of_jax_does_no_harm(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    subprocess.run([sys.executable, "-c", BESIDE_JAX], env=environment, check=True)
    assert list((tmp_path / "jax").iterdir())


def test_a_file_that_others_can_write_is_not_loaded():
    compilations()
    next(compiled.store.folder.iterdir()).chmod(0o666)
    assert compilations() == 1


def test_the_longest_unused_goes_first_and_other_files_stay():
    compilations(3), compilations(4)
    folder = compiled.store.folder
    room = 1.25 * sum(path.stat().st_size for path in folder.iterdir())
    (folder / "notes.txt").write_text("mine")
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    compilations(3), compilations(5, max_bytes=room)
    assert [compilations(3), compilations(5), compilations(4)] == [0, 0, 1]
    assert (folder / "notes.txt").exists()


def test_a_custom_structure_is_never_kept():
    data = pd.DataFrame({"y": [1.0, 2, 4, 3], "g": [0, 0, 1, 1], "t": [0, 1, 0, 1]})
    mine = {"mine": hd.cov.Custom(lambda theta: theta[0] * np.eye(2), start=[1.0])}
    layout = hd.Model.from_formula("y ~ 1", data, "mine(t | g)", covariances=mine)._systems.get().layout
    folder = hd.enable_cache()
    assert compiled.Program(natural, optimized=True)(layout, np.array([2.0])) == [2]
    assert not list(folder.iterdir())


def test_a_folder_that_is_not_private_is_refused(tmp_path, monkeypatch):
    tmp_path.chmod(0o775)
    with pytest.raises(hd.InputError, match="another user"):
        hd.enable_cache(tmp_path)
    tmp_path.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(hd.InputError, match="another user"):
        hd.enable_cache(tmp_path)
    assert compiled.store is None


def test_a_folder_that_cannot_be_made_or_has_gone_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.warns(hd.HendersonWarning, match="not kept"):
        assert hd.enable_cache(tmp_path / "file" / "cache") is None
    hd.enable_cache().rmdir()
    monkeypatch.setattr(hd, "enable_cache", lambda: None)
    assert compilations() == 1


def test_the_command_runs_without_a_usable_cache(run, sleep, tmp_path, monkeypatch):
    command, folder = ("fit", sleep, "Reaction ~ Days + (Days | Subject)"), tmp_path / "cache" / "henderson"
    expected = run(*command)
    monkeypatch.delenv("HENDERSON_NO_CACHE")
    assert run(*command, "--no-cache") == expected and not folder.exists()
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    status, out, err = run(*command)
    assert (status, out) == expected[:2] and err.startswith("henderson: warning: The cache")
    assert not list(folder.iterdir())
    monkeypatch.setenv("XDG_CACHE_HOME", str(sleep))
    assert run(*command) == expected
