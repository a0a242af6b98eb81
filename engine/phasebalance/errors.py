"""The errors and the warning that users meet."""


class InputError(ValueError):
    """Something given cannot be used. The message names the cause and the remedy."""


class UnreachableError(Exception):
    """No gains can do what was asked. The message says what can be done."""


class NotFoundError(UnreachableError):
    """A search found no gains. Some may still exist."""


class StudyWarning(UserWarning):
    """Something about the input or the result deserves a look."""
