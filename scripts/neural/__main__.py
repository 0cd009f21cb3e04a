"""Compare untuned StochasticGMP with tuned peers. Run it again to go on after an interruption."""

import argparse
from pathlib import Path

from examples.common.cli import positive
from scripts.neural.plan import METHODS, OUR_VARIANTS, USUAL_METHODS, Plan
from scripts.neural.rematch import Rematch
from scripts.neural.report import write_report
from scripts.neural.stress import Stress
from scripts.neural.tasks import TASKS, USUAL_TASKS, Suite
from scripts.workers import run_in_rounds, use_one_thread


def main() -> None:
    flags = argparse.ArgumentParser("python -m scripts.neural", description=__doc__)
    flags.add_argument("--quick", action="store_true", help="check that everything runs; the scores mean nothing")
    flags.add_argument("--development", action="store_true", help="use the data and seeds for choosing defaults")
    flags.add_argument("--filled-digits", action="store_true", help="--development, with thick and textured digits")
    flags.add_argument("--wide-sweep", action="store_true", help="also tune the peers for each pair of betas alone")
    mode = flags.add_mutually_exclusive_group()
    mode.add_argument("--rematch", action="store_true", help="only Adam, tuned harder, against ours on 12 new seeds")
    mode.add_argument("--stress", action="store_true", help="only ours and Adam, under each changed condition")
    flags.add_argument("--tasks", nargs="+", choices=TASKS, default=list(USUAL_TASKS))
    flags.add_argument("--methods", nargs="+", choices=METHODS, default=list(USUAL_METHODS))
    flags.add_argument("--jobs", type=positive, default=2, help="processes, of one thread each")
    flags.add_argument("--data-dir", type=Path, default=Path("data"), help="where torchvision keeps data sets")
    flags.add_argument("--out", type=Path, default=Path("runs/neural"), help="each mode has a folder in it")
    args = flags.parse_args()
    if args.rematch and args.methods not in (list(USUAL_METHODS), *([variant] for variant in OUR_VARIANTS)):
        choices = ", ".join(OUR_VARIANTS)
        flags.error(f"--rematch compares one method of ours with Adam. Leave out --methods, or name one of {choices}.")
    if args.stress and (args.methods != list(USUAL_METHODS) or args.wide_sweep):
        flags.error("--stress runs our defaults and Adam's documented settings. Leave out --methods and --wide-sweep.")
    if args.stress and not set(args.tasks) <= set(USUAL_TASKS):
        flags.error(f"The conditions of --stress are made for the usual tasks. Choose from {', '.join(USUAL_TASKS)}.")
    data = "-filled-digits" if args.filled_digits else "-development" if args.development else ""
    out = args.out / (("quick" if args.quick else "full") + data)
    suite = Suite(out, args.data_dir, args.development or args.filled_digits, args.quick, args.filled_digits)
    plan = Plan(suite, seeds=1 if args.quick else 3, wide_sweep=args.wide_sweep)
    use_one_thread()
    suite.prepare(args.tasks)
    if args.rematch or args.stress:
        duel = Stress(plan) if args.stress else Rematch(plan, args.methods[0])
        run_in_rounds(duel.rounds(args.tasks), args.jobs)
        print(duel.write_report(args.tasks))
    else:
        run_in_rounds(plan.rounds(args.tasks, args.methods), args.jobs)
        print(write_report(plan, args.tasks, args.methods))


if __name__ == "__main__":
    main()
