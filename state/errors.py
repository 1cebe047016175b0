"""The root of the errors that a user can mend."""


class TractwiseError(Exception):
    """Its text says what was wrong, where, and what to do. Commands print it with no traceback."""
