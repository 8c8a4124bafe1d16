"""Run benchmark jobs, merge their results into the JSON, and rewrite the page and charts."""

import argparse
import datetime
import re
import signal
import sys
import time
import traceback
from pathlib import Path

from benchmarks import conditions, environment, jobs, report, results
from benchmarks.bench import Bench, Options
from benchmarks.processes import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    known = ", ".join(jobs.NAMES)
    add("jobs", nargs="*", metavar="JOB", help=f"{known} (all by default); or report, to run none")
    add("--quick", action="store_true", help="toy sizes, to see that everything runs")
    add("--repeats", type=int, metavar="N", help="take N samples of everything, however slow")
    add("--contenders", default="", metavar="REGEX", help="only those whose name matches")
    add("--problems", default="", metavar="REGEX", help="only the cases whose name matches")
    add("--conditions", metavar="A,B", help=f"only these of {', '.join(conditions.NAMES)}")
    add("--out", type=Path, metavar="DIR", help="write the JSON, page and charts here instead")
    add("--print", action="store_true", help="print each job's tables, and write nothing")
    args = parser.parse_intermixed_args(argv)

    # Only a whole job at full size may replace the published figures.
    if args.quick or args.contenders or args.problems or args.conditions:
        args.out = args.out or ROOT / "build" / "benchmarks"
    args.conditions = args.conditions.split(",") if args.conditions else conditions.NAMES
    unknown = {*args.jobs} - {*jobs.NAMES, "report"} | {*args.conditions} - {*conditions.NAMES}
    if unknown:
        parser.error(f"no such job or condition: {', '.join(sorted(unknown))}")
    if args.repeats is not None and args.repeats < 1:
        parser.error("--repeats must be at least 1")
    for option in ("contenders", "problems"):
        try:
            re.compile(getattr(args, option))
        except re.error as error:
            parser.error(f"--{option}: {error}")
    return args


def run(name: str, options: Options, path: Path | None) -> None:
    """Merge the job's rows into the JSON at `path`, or with None print its tables."""
    start = time.monotonic()
    with Bench(options) as bench:
        jobs.job(name).run(bench)
    seconds = round(time.monotonic() - start)
    print(f"  took {seconds} s")
    if not bench.rows:
        print("  no problem, contender and condition of this job was selected")
    elif path is None:
        print(f"\n{jobs.job(name).tables(results.Rows(bench.rows))}\n")
    else:
        about = {"date": str(datetime.date.today()), "quick": options.quick, "seconds": seconds}
        results.merge(path, name, bench.rows, about | environment.describe(bench.rows))


def main(argv: list[str] | None = None) -> int:
    args = parse(argv)
    options = Options(args.quick, args.repeats, args.contenders, args.conditions, args.problems)
    path = (args.out or ROOT / "benchmarks") / "results.json"
    failed = []
    for name in [name for name in args.jobs or jobs.NAMES if name != "report"]:
        print(name)
        try:
            run(name, options, None if args.print else path)
        except Exception:
            # The job records nothing, but the others are still worth their time.
            traceback.print_exc()
            failed.append(name)
    if not args.print:
        folder = args.out or PAGE.parent
        folder.mkdir(parents=True, exist_ok=True)
        print(report.targets_table(results.load(path)))
        print(f"wrote {report.write(results.load(path), PAGE, folder)}")
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    # Unwind as for Ctrl-C, which removes gigabytes of scratch files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())
