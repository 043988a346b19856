"""A genome scan of GEMMA's example, 1,410 mice by 10,768 markers, beside JAMMA and `gemma -lmm 1`.

    python benchmarks/scan.py [--examples FOLDER] [--device gpu]

It needs the Debian packages gemma and gemma-doc, whose example folder has the data, and jamma from PyPI. All
start from GEMMA's kinship matrix, and their times include its decomposition and the Wald table. GEMMA's
includes reading its files. It exits with 1 if a target is missed.
"""

import argparse
import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from many import MOST_FOR_TESTS, timed

import henderson as hd

LEAST_SPEEDUP = 1.3
# In standard errors. GEMMA prints seven digits, and stops its search for the ratio of the variances at five.
MOST_DIFFERENCE = 1e-3


def by_gemma(examples, folder):
    """The kinship matrix, the phenotype, GEMMA's table and its seconds."""
    with gzip.open(examples / "mouse_hs1940.pheno.txt.gz") as packed:
        (folder / "pheno.txt").write_bytes(packed.read())
    given = ["gemma", "-g", examples / "mouse_hs1940.geno.txt.gz", "-p", "pheno.txt", "-o", "mice"]

    def run(*options):
        subprocess.run([*given, *options], cwd=folder, check=True, capture_output=True)

    run("-gk", "1")
    seconds = timed(lambda: run("-k", "output/mice.cXX.txt", "-lmm", "1"))[1]
    kinship = pd.read_csv(folder / "output/mice.cXX.txt", sep="\t", header=None)
    phenotype = pd.read_csv(folder / "pheno.txt", sep=r"\s+", header=None)[0]
    return (
        kinship,
        phenotype,
        pd.read_csv(folder / "output/mice.assoc.txt", sep="\t", index_col="rs"),
        seconds,
    )


def by_jamma(S, y, kinship):
    """Its estimates and its seconds, from the same arrays in memory."""
    from jamma.lmm.runner_numpy import run_lmm_association_numpy
    from jamma.lmm.schema import LmmConfig

    markers = [{"chr": "1", "rs": str(j), "pos": j, "a1": "A", "a0": "B"} for j in range(S.shape[1])]
    config = LmmConfig(maf_threshold=0, check_memory=False, show_progress=False)
    found, seconds = timed(lambda: run_lmm_association_numpy(S, y, kinship.copy(), markers, config=config), 3)
    return np.array([each.beta for each in found.associations]), seconds


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--examples", type=Path, default=Path("/usr/share/doc/gemma/example"))
    parser.add_argument("--device", help="the name of a JAX platform, such as gpu")
    options = parser.parse_args()
    if shutil.which("gemma") is None or not options.examples.is_dir():
        print("Skipped: gemma or its examples are not installed.")
        return 0
    with tempfile.TemporaryDirectory() as folder:
        kinship, phenotype, theirs, gemma = by_gemma(options.examples, Path(folder))
    mice = phenotype.dropna().index
    data, kernels = pd.DataFrame({"y": phenotype[mice], "mouse": mice}), {"mouse": kinship.loc[mice, mice]}
    markers = pd.read_csv(options.examples / "mouse_hs1940.geno.txt.gz", header=None, index_col=0)
    S = markers.loc[theirs.index].iloc[:, 2:].to_numpy()[:, mice].T

    def scan(ddf):
        model = hd.Model.from_formula("y ~ 1 + (1 | mouse)", data, kernels=kernels)
        return model.scan(S, device=options.device, progress=False).estimate("scan", ddf)

    ours, cold = timed(lambda: scan("asymptotic"))
    warm = timed(lambda: scan("asymptotic"), 3)[1]
    tested = timed(lambda: scan("kenward-roger"), 3)[1]
    gap = (
        np.abs(ours[["estimate", "se"]].to_numpy() - theirs[["beta", "se"]].to_numpy())
        / theirs[["se"]].to_numpy()
    )
    slopes, peer = by_jamma(S, data["y"].to_numpy(), kernels["mouse"].to_numpy())
    print(f"{S.shape[0]:,} mice, {S.shape[1]:,} markers. gemma -lmm 1: {gemma:.2f} s; JAMMA: {peer:.2f} s")
    print(
        f"JAMMA's estimates are within {np.max(np.abs(slopes - ours['estimate']) / ours['se']):.0e} se of "
        "ours."
    )
    for label, seconds in (("compiled", warm), ("with Kenward–Roger", tested), ("with compilation", cold)):
        print(f"{label}: {seconds:.2f} s, {peer / seconds:.1f} times as fast")
    print(f"The estimates and the standard errors differ by at most {gap.max():.0e} standard errors.")
    checks = {
        f"less than {LEAST_SPEEDUP} times JAMMA's speed": peer / warm < LEAST_SPEEDUP,
        f"Kenward–Roger takes {tested / warm:.1f} times as long": tested > MOST_FOR_TESTS * warm,
        "the table differs from GEMMA's": not gap.max() < MOST_DIFFERENCE,
    }
    return "\n".join(f"MISSED: {text}" for text, missed in checks.items() if missed) or 0


if __name__ == "__main__":
    sys.exit(main())
