"""The one exception that users are meant to see."""


class InputError(Exception):
    """A file, an option or a command cannot be used. The message is one line: the file, the key and the cause."""


def describe(error: InputError | OSError) -> str:
    """The line that the user sees."""
    return f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
