"""One table of text, written for the terminal, Markdown, CSV or LaTeX. Cells stay text in each."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fns.formats.atomic import write_text

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"},
    **{"±": r"$\pm$", "×": r"$\times$", "²": "$^2$", "³": "$^3$", "–": "--", "ℓ": r"$\ell$", "ε": r"$\varepsilon$"},
    **{"ξ": r"$\xi$", "θ": r"$\theta$", "π": r"$\pi$", "κ": r"$\kappa$", "σ": r"$\sigma$"},
}


def _not_a_formula(cell: str) -> str:
    """A spreadsheet would run a cell that starts with one of these signs."""
    is_number = re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", cell)
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else cell


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _lines(self) -> list[list[str]]:
        return [[" ".join(cell.split()) for cell in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * min(width, 30) for width in widths])
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def markdown(self) -> str:
        lines = [[re.sub(r"([\\|`*\[\]<&]|\b_|_\b)", r"\\\1", cell) for cell in line] for line in self._lines()]
        lines.insert(1, ["---"] * len(self.header))
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def csv(self) -> str:
        buffer = io.StringIO()
        csv.writer(buffer).writerows([_not_a_formula(cell) for cell in row] for row in (self.header, *self.rows))
        return buffer.getvalue()

    def latex(self) -> str:
        head, *body = (
            " & ".join(cell.translate({ord(sign): code for sign, code in _LATEX.items()}) for cell in line) + r" \\"
            for line in self._lines()
        )
        start = rf"\begin{{tabular}}{{{'l' * len(self.header)}}}"
        return "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])

    def write(self, stem: Path, suffixes: Sequence[str] = ("md", "csv", "tex")) -> None:
        forms = {"md": self.markdown, "csv": self.csv, "tex": self.latex}
        for suffix in suffixes:
            write_text(stem.with_name(f"{stem.name}.{suffix}"), forms[suffix]())
