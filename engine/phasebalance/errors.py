"""The errors and the warning that users meet."""


class InputError(ValueError):
    """Something given cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> pb.simulate([0, 1], [1, 2, 3])
    Traceback (most recent call last):
    phasebalance.errors.InputError: gains has shape (3,), but headings gives 2 agents; ...
    """


class UnreachableError(Exception):
    """No gains can do what was asked. The message says what can be done.

    Examples
    --------
    >>> pb.design.for_direction(np.radians([0, 120]), np.radians(90))
    Traceback (most recent call last):
    phasebalance.errors.UnreachableError: positive gains reach only ... -60 and 0 degrees, ...
    """


class NotFoundError(UnreachableError):
    """A search found no gains. Some may still exist.

    Examples
    --------
    >>> pb.design.for_direction([0, 1, 2, 3], -1, max_turn_rate=0.1, settling_time=1)
    Traceback (most recent call last):
    phasebalance.errors.NotFoundError: gains not found within max_turn_rate and settling_time: ...
    """


class StudyWarning(UserWarning):
    """Something about the input or the result deserves a look.

    Examples
    --------
    >>> import warnings
    >>> study = "[agents]\\nheadings_deg = [0, 60]\\ngains = 1\\n[integration]\\nmax_steps = 2"
    >>> with warnings.catch_warnings(action="error", category=pb.StudyWarning):
    ...     pb.run(study, progress=False)
    Traceback (most recent call last):
    phasebalance.errors.StudyWarning: 1 of 1 members ...
    """
