"""The error for input that the user can correct."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, so commands print it without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


class Unsuitable(Exception):
    """A method found during its set-up that it cannot serve the operator. The next one is tried."""
