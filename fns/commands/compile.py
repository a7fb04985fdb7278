"""`fns-compile`: compile the kernels ahead of time, for a container image or a cluster."""

import argparse
import logging
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed

from tqdm import tqdm

from fns.gallery.warm_up import SYSTEMS, warm_up
from fns.runtime.cache import NOTICES, writable_folder
from fns.runtime.threads import split_small_work, usable_cores

# Processes compile shared kernels twice, so more of them gain little.
_MOST_JOBS = 4


def _prepare_worker() -> None:
    NOTICES.setLevel(logging.ERROR)
    split_small_work()


def main(argv: list[str] | None = None) -> None:
    description = "Compile the kernels of fns into their cache. NUMBA_CACHE_DIR chooses its folder."
    parser = argparse.ArgumentParser(prog="fns-compile", description=description)
    parser.add_argument("--jobs", type=int, default=min(usable_cores(), _MOST_JOBS), help="processes to use")
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, default=list(SYSTEMS), metavar="KIND", help="%(choices)s")
    arguments, start = parser.parse_args(argv), time.perf_counter()
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    if (folder := writable_folder()) is None:
        sys.exit("error: the kernel cache cannot be written to; set NUMBA_CACHE_DIR to a folder that can")
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn"), _prepare_worker) as pool:
        try:
            jobs = [pool.submit(warm_up, name) for name in arguments.only]
            for job in tqdm(as_completed(jobs), "compiling", len(jobs), unit="kind"):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
    print(f"{len(list(folder.glob('*.nbc')))} kernels are in {folder}, after {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
