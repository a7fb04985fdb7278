"""The low band of a periodic box's spectrum, which is the whole spectrum of a coarser grid on the same box."""

import itertools
import math

from torch import Tensor

from fns.runtime.compiling import Box, trailing


class Band:
    """The frequencies of the fine `box` that a grid of `coarse` points can hold."""

    def __init__(self, box: tuple[int, ...], coarse: tuple[int, ...]) -> None:
        self.box, self.coarse = box, coarse
        # The inverse FFT divides by the number of points, so values keep their size only with this factor.
        self.share = math.prod(coarse) / math.prod(box)
        halves = [
            [(slice((m + 1) // 2),) * 2, (slice(n - m // 2, n), slice((m + 1) // 2, m))]
            for n, m in zip(box, coarse, strict=True)
        ]
        self._corners: list[tuple[Box, Box]] = [
            (trailing(*(fine for fine, _ in corner)), trailing(*(low for _, low in corner)))
            for corner in itertools.product(*halves)
        ]

    def cut(self, spectrum: Tensor) -> Tensor:
        band = spectrum.new_empty(*spectrum.shape[: -len(self.box)], *self.coarse)
        for fine, low in self._corners:
            band[low] = spectrum[fine]
        return band

    def paste(self, band: Tensor, spectrum: Tensor) -> Tensor:
        """Overwrite the low band of `spectrum`."""
        for fine, low in self._corners:
            spectrum[fine] = band[low]
        return spectrum
