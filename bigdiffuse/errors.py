"""The failures that get a message instead of a traceback."""


class BigdiffuseError(Exception):
    """A failure whose message names its cause and remedy."""

    exit_status = 1


class InputError(BigdiffuseError, ValueError):
    """The configuration or the input is at fault."""

    exit_status = 2


class RunError(BigdiffuseError, RuntimeError):
    """The machine, the storage or the cluster failed."""


class Stopped(BigdiffuseError):
    """The run stopped early on request. The same call continues it."""

    exit_status = 75
