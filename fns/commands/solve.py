"""`fns-solve MATRIX [RHS] -o OUT`."""

import argparse
import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.formats.files import OUTPUT_SUFFIXES, is_in_column_order, one_column, read_array, read_system, write_array
from fns.formats.text import print_any_text
from fns.runtime.compiling import Array
from fns.solver.options import checked_options
from fns.solver.solver import Solver, solve_with
from fns.user_modules import import_modules

_PROGRESS_SECONDS = 2.0


def _grid(text: str) -> tuple[int, ...]:
    return tuple(int(side) for side in re.split("[x×,]", text))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fns-solve",
        description="Solve A x = b for a sparse matrix that comes from a PDE.",
        epilog="Exit code: 0 converged, 1 not converged (OUT is left as it was), 2 bad input.",
    )
    parser.add_argument("matrix", type=Path, help="Matrix Market, Harwell-Boeing, triplets, PETSc, .npz or .mat")
    parser.add_argument(
        "rhs", type=Path, nargs="?", help="the same forms, or .npy, text or CSV (default: MATRIX's own b, or all ones)"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help=f"file for x: {', '.join(OUTPUT_SUFFIXES)}")
    parser.add_argument("--rtol", type=float, default=1e-8, help="tolerance on the true residual (default: 1e-8)")
    parser.add_argument("--maxiter", type=int, help="the most iterations (default: 10000)")
    parser.add_argument("--grid", type=_grid, help="sides in NumPy order, such as 30x40 (default: detected)")
    parser.add_argument("--model", default="auto", help="auto, unlearned, analytic, a shipped model, or a checkpoint")
    parser.add_argument("--method", help="one method alone, such as aggregation_amg")
    parser.add_argument("--explain", action="store_true", help="list every method's estimate, or why it does not suit")
    parser.add_argument("--no-fallback", action="store_true", help="never use a direct solver")
    parser.add_argument("--import", dest="imports", action="append", default=[], metavar="MODULE", help="for own parts")
    parser.add_argument("--accelerate", default="auto", choices=("auto", "none", "cg", "fgmres"))
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark of text, if ambiguous")
    parser.add_argument("--column", type=int, help="use only this column of RHS, counting from 1")
    parser.add_argument("--variable", help="the variable of MATRIX to use, if it has several (default: A)")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=True, help="draw the residuals and x (default: OUT as .png)"
    )
    return parser


def _check_outputs(arguments: argparse.Namespace) -> None:
    if arguments.plot is True:
        arguments.plot = (arguments.output or Path("solution")).with_suffix(".png")
    inputs = [path.resolve() for path in (arguments.matrix, arguments.rhs) if path]
    for path, suffixes in ((arguments.output, OUTPUT_SUFFIXES), (arguments.plot, (".png", ".pdf", ".svg"))):
        if path is not None:
            require(
                path.suffix.lower() in suffixes and not path.is_dir(),
                f"{path} must be a file ending in {', '.join(suffixes)}",
            )
            require(path.resolve() not in inputs, f"{path} is an input file; choose another name for the output")


def _right_hand_side(values: Array, rows: int, grid: tuple[int, ...] | None, by_columns: bool) -> Array:
    """Return a vector or one column per right-hand side. A field is flattened `by_columns` (MATLAB) or by rows."""
    if values.size == rows and (by_columns or grid in (None, values.shape) or 1 in values.shape):
        return values.ravel("F" if by_columns else "C")
    return values


class _Progress:
    def __init__(self) -> None:
        self.last, self.iteration = time.monotonic(), 0

    def __call__(self, residual: float) -> None:
        self.iteration += 1
        if time.monotonic() - self.last > _PROGRESS_SECONDS:
            self.last = time.monotonic()
            print(f"iteration {self.iteration}: residual {residual:.1e}", file=sys.stderr)


def _run(arguments: argparse.Namespace) -> dict[str, Any]:
    _check_outputs(arguments)
    import_modules(arguments.imports)
    options = checked_options(arguments.rtol, arguments.maxiter, arguments.accelerate, callback=_Progress())
    A, values = read_system(arguments.matrix, arguments.rhs is None, arguments.decimal, arguments.variable)
    rows, source = A.shape[0] if A.ndim else 1, arguments.rhs or arguments.matrix
    if arguments.rhs:
        values = read_array(arguments.rhs, arguments.decimal, arguments.column, rows)
    elif values is not None:
        values = one_column(values, arguments.column)
    start = time.perf_counter()
    solver = Solver(A, arguments.grid, arguments.model, not arguments.no_fallback, method=arguments.method)
    if arguments.explain:
        print(solver.explain(), file=sys.stderr)
    b = np.ones(rows) if values is None else _right_hand_side(values, rows, solver.grid, is_in_column_order(source))
    result = solve_with(solver, b.astype(np.result_type(b, float)), options)
    seconds = time.perf_counter() - start
    if result.converged and arguments.output:
        x = result.x
        if values is not None and values.ndim > 1 and 1 not in values.shape and b.ndim == 1:
            x = x.reshape(values.shape, order="F" if is_in_column_order(source) else "C")
        write_array(arguments.output, x)
    if arguments.plot:
        from fns.evaluation.solution_plot import plot_solution

        plot_solution(result, solver.grid or (rows,), arguments.plot)
    return {
        "grid": solver.grid and list(solver.grid),
        "rhs": "all ones" if values is None else str(arguments.rhs or f"b in {arguments.matrix}"),
        "method": result.method,
        "handed_over": result.handed_over,
        "converged": result.converged,
        "iterations": result.iterations,
        "residual": result.residuals[-1],
        "seconds": seconds,
        "reason": result.reason,
        "output": str(arguments.output) if result.converged and arguments.output else None,
    }


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    print_any_text()
    try:
        summary = _run(arguments)
    except (InputError, OSError) as error:
        if arguments.json:
            print(json.dumps({"converged": False, "error": str(error)}))
        print(f"error: {error}", file=sys.stderr)
        return 2
    if arguments.json:
        print(json.dumps(summary))
    else:
        print(
            f"grid           {' x '.join(map(str, summary['grid'] or ['none']))}\n"
            f"rhs            {summary['rhs']}\n"
            f"method         {summary['method']}\n"
            f"iterations     {summary['iterations']}\n"
            f"true residual  {summary['residual']:.2e}\n"
            f"time           {summary['seconds']:.3f} s, with set-up\n"
            f"output         {summary['output'] or 'not written'}"
        )
    if not summary["converged"]:
        print(f"not converged. {summary['reason']}", file=sys.stderr)
    return 0 if summary["converged"] else 1


if __name__ == "__main__":
    sys.exit(main())
