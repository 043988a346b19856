"""Single fits beside the fastest peers: time, peak memory and the ratio.

    python benchmarks/single.py [JOB ...]

The jobs are those of jobs.py, `command` and `session`. It exits with 1 if a peer reaches a higher likelihood.
"""

import compileall
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import session
from jobs import JOBS, PROGRAMS

import henderson

HERE = Path(__file__).parent
SAME_LIKELIHOOD = 1e-3
GROWTH = {"million+EBLUPs": "tenth+EBLUPs", "nested-50,000": "nested-5,000"}
# The first call of `besag` is to take no longer than so many inverses of a matrix with a row for each plot.
INVERSES, PLOTS, BESAG_LOGLIK = 200, 1152, -4718.18


def process(*command, **environment):
    """Its output, its seconds and its peak memory in MiB."""
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(map(str, command))} failed")
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    )


def run(name, program, folder):
    if program in PROGRAMS:
        output, seconds, memory = process(sys.executable, HERE / "jobs.py", name, program)
    elif not shutil.which("Rscript"):
        return {"skipped": "R is not installed"}
    else:
        JOBS[name].data().to_csv(folder / "data.csv", index=False)
        output, seconds, memory = process(
            "Rscript", HERE / "single.R", program, folder / "data.csv", JOBS[name].formula
        )
    return {"warm": seconds, "memory": memory} | json.loads(output.splitlines()[-1])


def duration(seconds):
    return f"{seconds:.2f} s" if seconds > 0.1 else f"{1e3 * seconds:.1f} ms"


def show(name, program, result, remark=""):
    if "skipped" in result:
        print(f"{name:18}{program:12}skipped: {result['skipped']}", flush=True)
        return
    first = duration(result["cold"]) if "cold" in result else ""
    times = f"{first:>10}{duration(result['warm']):>10}{result['memory']:8,.0f}"
    print(f"{name:18}{program:12}{times}{result['loglik']:16.4f}  {remark}", flush=True)


def verdict(ratio, target):
    return f"{ratio:.2f}× our time; target {target:.2f}×, {'met' if ratio >= target else 'MISSED'}"


def compare(name, peer, ours, theirs, target):
    """Print the peer's row; whether our likelihood is as high."""
    if "skipped" in theirs:
        show(name, peer, theirs)
        return True
    ratio, gap = theirs["warm"] / ours["warm"], ours["loglik"] - theirs["loglik"]
    remark = verdict(ratio, target)
    show(name, peer, theirs, remark + ("" if abs(gap) < SAME_LIKELIHOOD else f"; our likelihood {gap:+.1e}"))
    return gap > -SAME_LIKELIHOOD


def command(folder):
    """The whole process of `henderson fit`, with an empty cache and with a filled one."""
    job, file = JOBS["sleepstudy"], folder / "sleepstudy.csv"
    job.data().to_csv(file, index=False)
    runs = sorted(
        (run("sleepstudy", "lmerTest", folder) for _ in range(5)), key=lambda each: each.get("warm", 0)
    )
    agree = True
    for name, target in (("command, first", 1 / 3), ("command, later", 1 / 1.6)):
        line = sys.executable, "-m", "henderson", "fit", file, job.formula
        results = [process(*line, XDG_CACHE_HOME=str(folder / str(i))) for i in range(5)]
        loglik = -float(re.search(r"REML criterion ([\d.]+)", results[0][0])[1]) / 2
        ours = {"warm": median(each[1] for each in results), "memory": results[0][2], "loglik": loglik}
        show(name, "henderson", ours)
        # The summary prints two decimals.
        theirs = runs[2] | {"loglik": round(2 * runs[2].get("loglik", 0), 2) / 2}
        agree &= compare(name, "lmerTest", ours, theirs, target)
    return agree


def analysis(folder):
    """The whole process of `session.py` beside that of `session.R`: the median of five runs, in turns."""
    session.write(folder)
    lines = {"henderson": (sys.executable, HERE / "session.py"), "lmerTest": ("Rscript", HERE / "session.R")}
    runs = {name: [] for name, line in lines.items() if shutil.which(line[0])}
    for name in [*runs] * 5:
        output, seconds, memory = process(*lines[name], folder)
        runs[name].append({"warm": seconds, "memory": memory} | json.loads(output.splitlines()[-1]))
    medians = {name: sorted(each, key=lambda run: run["warm"])[2] for name, each in runs.items()}
    ours, theirs = medians["henderson"], medians.get("lmerTest", {"skipped": "R is not installed"})
    show("session", "henderson", ours)
    return compare("session", "lmerTest", ours, theirs, 0.7)


def beside_inverses(ours):
    """Print how the first call of `besag` compares; whether its likelihood is high enough."""
    matrix, start = np.random.default_rng(0).normal(size=(PLOTS, PLOTS)), time.perf_counter()
    for _ in range(INVERSES):
        np.linalg.inv(matrix)
    seconds = time.perf_counter() - start
    print(f"{'besag':18}{'inverses':12}{duration(seconds):>10}{'':34}  {verdict(seconds / ours['cold'], 1)}")
    return ours["loglik"] >= BESAG_LOGLIK


PROCESSES = {"command": command, "session": analysis}


def main(names, folder):
    # An installed package has its bytecode, as the peers do. An editable one may lack it.
    compileall.compile_dir(Path(henderson.__file__).parent, quiet=1)
    print(f"{'job':18}{'program':12}{'first':>10}{'warm':>10}{'MiB':>8}{'log-likelihood':>16}")
    agree, ours = True, {}
    for name in names:
        if name in PROCESSES:
            agree &= PROCESSES[name](folder)
            continue
        own = ours[name] = run(name, "henderson", folder)
        tenth = ours.get(GROWTH.get(name))
        show(
            name, "henderson", own, f"{own['warm'] / tenth['warm']:.1f}× the time of a tenth" if tenth else ""
        )
        for peer, target in JOBS[name].peers.items() if "skipped" not in own else ():
            agree &= compare(name, peer, own, run(name, peer, folder), target)
        if name == "besag" and "skipped" not in own:
            agree &= beside_inverses(own)
    return agree


if __name__ == "__main__":
    known = [*JOBS, *PROCESSES]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No job {', '.join(sorted(unknown))}. The jobs are {', '.join(known)}.")
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(sys.argv[1:] or known, Path(temporary)))
