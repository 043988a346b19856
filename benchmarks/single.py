"""Single fits beside the fastest peers: time, peak memory and the ratio.

    python benchmarks/single.py [JOB ...]

The jobs are those of jobs.py, and `command`. It exits with 1 if a peer reaches a higher likelihood.
"""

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

from jobs import JOBS, PROGRAMS

HERE = Path(__file__).parent
SAME_LIKELIHOOD = 1e-3
GROWTH = {"million+EBLUPs": "tenth+EBLUPs", "nested-50,000": "nested-5,000"}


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


def compare(name, peer, ours, theirs, target):
    """Print the peer's row; whether our likelihood is as high."""
    if "skipped" in theirs:
        show(name, peer, theirs)
        return True
    ratio, gap = theirs["warm"] / ours["warm"], ours["loglik"] - theirs["loglik"]
    remark = f"{ratio:.2f}× our time; target {target:.2f}×, {'met' if ratio >= target else 'MISSED'}"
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


def main(names, folder):
    print(f"{'job':18}{'program':12}{'first':>10}{'warm':>10}{'MiB':>8}{'log-likelihood':>16}")
    agree, ours = True, {}
    for name in names:
        if name == "command":
            agree &= command(folder)
            continue
        own = ours[name] = run(name, "henderson", folder)
        tenth = ours.get(GROWTH.get(name))
        show(
            name, "henderson", own, f"{own['warm'] / tenth['warm']:.1f}× the time of a tenth" if tenth else ""
        )
        for peer, target in JOBS[name].peers.items() if "skipped" not in own else ():
            agree &= compare(name, peer, own, run(name, peer, folder), target)
    return agree


if __name__ == "__main__":
    known = [*JOBS, "command"]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No job {', '.join(sorted(unknown))}. The jobs are {', '.join(known)}.")
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(sys.argv[1:] or known, Path(temporary)))
