"""What only a process of its own can show."""

import os
import shutil
import subprocess
import sys

import pytest

import henderson as hd

COMMAND = [sys.executable, "-m", "henderson"]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [(["--help"], "verify"), (["fit", "--help"], "--ddf"), (["--version"], hd.__version__)],
)
def test_help_imports_neither_jax_nor_pandas(arguments, text):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert text in done.stdout and "henderson.cli" in imported
    assert not imported & {"jax", "pandas", "numpy"}


def test_concurrent_runs_fill_the_cache_and_a_later_one_compiles_nothing(sleep, tmp_path):
    """One of the first two loses its reader. X is wide enough that the loaded program calls LAPACK."""
    sleep.write_text(sleep.read_text().replace("Days", "Dny_č"), "utf-8")
    command = [*COMMAND, "fit", sleep, "Reaction ~ C(Dny_č) + C(Subject)"]
    # Programs are kept by the package's source, so an edit during the test would spoil it.
    shutil.copytree(hd.__path__[0], tmp_path / "henderson")
    environment = os.environ | {
        "HENDERSON_NO_CACHE": "",
        "PYTHONIOENCODING": "ascii",
        "PYTHONPATH": str(tmp_path),
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(command, env=environment, **pipes) as first,
        subprocess.Popen(command, env=environment, **pipes) as deaf,
    ):
        deaf.stdout.close()
        out, err = first.communicate()
        assert (first.returncode, err) == (0, "") and r"Dny_\u010d" in out
        assert (deaf.stderr.read(), deaf.wait()) == ("", 141)

    def files():
        return {path: path.stat().st_ino for path in (tmp_path / "cache" / "henderson").iterdir()}

    before = files()
    later = subprocess.run(command, env=environment, **pipes)
    assert (later.returncode, later.stdout, later.stderr) == (0, out, "")
    assert files() == before and any(b"lapack_" in path.read_bytes() for path in before)
