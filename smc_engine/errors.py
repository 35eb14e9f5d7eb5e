"""The error for everything that a user can put right."""


class InputError(ValueError):
    """A file, a field or an argument is wrong. The message names it and gives the cause."""
