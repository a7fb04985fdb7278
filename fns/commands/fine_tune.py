"""`fns-fine-tune MATRIX... -o OUT.ckpt`."""

import argparse
import functools
import re
import sys
from pathlib import Path

from fns.errors import InputError, require
from fns.formats.files import read_array, read_system
from fns.formats.text import print_any_text
from fns.training.fine_tuning import fine_tune
from fns.user_modules import import_modules


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fns-fine-tune",
        description="Fine-tune a model on a sequence of systems, and time it on the last fifth of them.",
        epilog="Exit code: 0 OUT was written, 1 no gain (OUT is left as it was), 2 bad input.",
    )
    parser.add_argument("matrices", type=Path, nargs="+", help="files that fns-solve reads; they are sorted by name")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="the checkpoint, *.ckpt")
    parser.add_argument(
        "--rhs", type=Path, nargs="+", help="one file for all, or one each (default: their own, or noise)"
    )
    parser.add_argument("--model", default="auto", help="what solves them now: auto, a shipped model or a checkpoint")
    parser.add_argument("--minutes", type=float, default=5.0, help="the time to train (default: 5)")
    parser.add_argument("--rtol", type=float, default=1e-6, help="the tolerance of the timed solves (default: 1e-6)")
    parser.add_argument("--import", dest="imports", action="append", default=[], metavar="MODULE", help="for own parts")
    return parser


def _in_order(paths: list[Path]) -> list[Path]:
    """A shell lists step10 before step2."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(30), str(path)))


def _run(arguments: argparse.Namespace) -> bool:
    import_modules(arguments.imports)
    paths, given = _in_order(arguments.matrices), _in_order(arguments.rhs or [])
    counts = f"--rhs needs one file, or one for each of the {len(paths)} matrices; got {len(given)}"
    require(len(given) in (0, 1, len(paths)), counts)
    matrices, sides = zip(*(read_system(path, with_b=not given) for path in paths), strict=True)
    if given:
        read = functools.cache(read_array)
        sides = tuple(read(given[k % len(given)], rows=A.shape[0]) for k, A in enumerate(matrices))
    print(f"Training for {arguments.minutes:g} minutes on the first of {len(paths)} systems.", file=sys.stderr)
    settings = {"model": arguments.model, "minutes": arguments.minutes, "rtol": arguments.rtol}
    print(outcome := fine_tune(matrices, arguments.output, sides, **settings))
    return outcome.improved


def main(argv: list[str] | None = None) -> int:
    print_any_text()
    try:
        return 0 if _run(_parser().parse_args(argv)) else 1
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
