"""Which rows' patterns lie inside a neighbour's, as that of an edge's unknown lies inside those of its ends."""

import numpy as np

from fns.runtime.compiling import Array, jit


@jit
def mark_nested(start: int, stop: int, starts: Array, columns: Array, is_nested: Array) -> None:
    """Rows must be sorted."""
    for i in range(start, stop):
        first, last, is_nested[i] = np.int64(starts[i]), np.int64(starts[i + 1]), False
        for e in range(first, last):
            matched, other, end = first, np.int64(starts[columns[e]]), np.int64(starts[columns[e] + 1])
            if end - other <= last - first:
                continue
            while matched < last and other < end and columns[other] <= columns[matched]:
                matched += columns[other] == columns[matched]
                other += 1
            if matched == last:
                is_nested[i] = True
                break
