"""The error for input that the user can correct."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, so commands print it without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
