"""The reused block of memory never gives the same bytes to two live arrays."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from systems import diffusion, noise

import fns
from fns.runtime.pages import Arena

SIZE = 2**24


@given(st.lists(st.tuples(st.integers(1, SIZE // 3), st.integers(0, 5)), max_size=25))
def test_live_arrays_keep_their_values_and_all_room_comes_back(requests):
    arena, live = Arena(SIZE), {}
    for number, (size, slot) in enumerate(requests, 1):
        if (array := arena.take(size)) is not None:
            array.fill(number)
            live[slot] = number, array[::997]  # a view alone keeps the range
        array = None
        arena.lend()
    assert all((view == number).all() for number, view in live.values())
    live.clear()
    assert arena.take(SIZE - 8192) is not None and arena.take(SIZE + 1) is None


def test_a_solution_outlives_later_solves():
    A, b = diffusion(np.exp(0.1 * noise(200, 200))), noise(40_000)
    x = fns.solve(A, b).x
    kept = x.copy()
    fns.solve(A, -3 * b)
    np.testing.assert_array_equal(x, kept)
