"""Runs the comparisons, each beside its baseline, and prints ratios. Exits with 1 if a target is missed."""

import argparse
import dataclasses
import json
import os
import platform
import sys
from pkgutil import resolve_name

from benchmarks.figures import Figure, Unavailable

COMPARISONS = {
    "wake": ("timing:wake", "Wake-up lateness beside cyclictest, and the cost of spinning"),
    "disturbance": ("timing:disturbance", "Timing with the log, the live page and a busy second core"),
    "tick": ("tick_cpu:tick", "CPU of a 3R tick beside a plain loop"),
    "exchange": ("tick_cpu:exchange", "CPU of the Dynamixel exchange beside rustypot"),
    "mathematics": ("mathematics:measure", "The mathematics of a tick beside numpy"),
    "rate": ("rates:paced", "Highest rate on paced links"),
    "unpaced": ("rates:unpaced", "Highest rate on unpaced ptys"),
    "virtual": ("waiting:virtual", "Virtual time beside real time"),
    "start": ("waiting:start", "From the command to the first tick"),
    "length": ("length:measure", "A trajectory of ten minutes beside one of one minute"),
    "rods": ("rod_solve:measure", "The 3R's models beside plain Newton"),
    "flexures": ("flexure_build:measure", "Building flexure models, beside one dense solve"),
}


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:13}{title}" for name, (_, title) in COMPARISONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="which comparisons to run; default: all")
    parser.add_argument("--json", action="store_true", help="print one JSON object, in SI units")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in COMPARISONS]:
        parser.error(f"there is no comparison called {unknown[0]}. Choose from {', '.join(COMPARISONS)}.")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle BLAS threads spin, and would count as CPU time
    text = sys.stderr if arguments.json else sys.stdout
    machine = f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print(f"{machine}. All devices are emulated.", file=text)

    results, missed = {}, False
    for name in arguments.names or COMPARISONS:
        function, title = COMPARISONS[name]
        load, figures, skipped = os.getloadavg()[0], list[Figure](), None
        print(f"\n{name}: {title} (load average {load:.1f})", file=text, flush=True)
        try:
            for figure in resolve_name(f"benchmarks.{function}")():
                print(figure, file=text, flush=True)
                figures.append(figure)
        except Unavailable as reason:
            skipped = str(reason)
            print(f"  Skipped: {skipped}", file=text)
        missed |= any(figure.missed for figure in figures)
        rows = [dataclasses.asdict(f) | {"ratio": f.ratio, "missed": f.missed} for f in figures]
        results[name] = {"load": load, "skipped": skipped, "figures": rows}
    if arguments.json:
        print(json.dumps({"machine": machine, "comparisons": results}, default=float))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
