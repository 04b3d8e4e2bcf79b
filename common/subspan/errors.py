"""Subspan's exceptions and warnings. Every message names the cause and the fix."""


class SubspanError(Exception):
    """The base of every error that Subspan raises on purpose. Its message names the cause and the fix.

    Example:
        >>> import subspan
        >>> try:
        ...     subspan.complete("data.csv")
        ... except subspan.SubspanError as error:
        ...     print(error)
        The data is text or a path, not a matrix. Read a file with subspan.read(path).
    """

    options: tuple[str, ...] = ()
    """The options that the message names, for a form to show. See `subspan.wording`."""

    cures: tuple[str, ...] = ()
    """The options with values that the message proposes, as it spells them. Each entry is one fix."""


class InputError(SubspanError, ValueError):
    """Data, a file or an argument cannot be used as it is."""


class LimitError(InputError):
    """An input exceeds a stated size limit."""


class TooFewSitesError(InputError):
    """Too few sites are in agreement to make a representation."""


class WorkerError(SubspanError):
    """A worker died, or the cluster cannot be reached."""


class TimeLimitError(WorkerError):
    """Work was stopped at its time limit."""


class ConvergenceWarning(UserWarning):
    """An iterative solver stopped before it had converged."""
