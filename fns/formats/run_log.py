"""Text that goes to the terminal and to a run's log file."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class RunLog:
    path: Path

    def note(self, text: str) -> None:
        """Write to the file alone. It is opened each time, so that ranks and requeued jobs only ever add to it."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text + "\n")

    def say(self, text: str) -> None:
        print(text, flush=True)
        self.note(text)
