"""Run the paper's Appendix B, and draw its figures. Run it again to go on after an interruption."""

import argparse
from functools import partial
from pathlib import Path

from examples.common.cli import positive
from scripts.paper.experiments import all_series
from scripts.paper.report import write_report
from scripts.store import Store
from scripts.workers import run_all, use_one_thread


def main() -> None:
    flags = argparse.ArgumentParser("python -m scripts.paper", description=__doc__)
    flags.add_argument("--quick", action="store_true", help="one draw, small sizes and a low cap")
    flags.add_argument("--only", choices=("B.1", "B.2", "B.3"), default="B", help="one experiment")
    flags.add_argument("--cap", type=positive, help="the iteration cap, which some series scale; 40,000 by default")
    flags.add_argument("--jobs", type=positive, default=2, help="processes, of one thread each")
    flags.add_argument("--out", type=Path, default=Path("runs/paper"), help="each mode has a folder in it")
    args = flags.parse_args()
    out = args.out / ("quick" if args.quick else "full")
    store, cap = Store(out / "runs"), args.cap or (1200 if args.quick else 40_000)
    chosen = [series for series in all_series(args.quick, cap) if series.panel.startswith(args.only)]
    jobs = [partial(series.results, store, draw) for series in chosen for draw in range(series.draws)]
    use_one_thread()
    run_all(jobs, args.jobs)
    print(write_report([record for job in jobs for record in job()], out))
    print(f"\n> marks a lower bound, from runs that reached the cap. Figures and results.csv are in {out}.")


if __name__ == "__main__":
    main()
