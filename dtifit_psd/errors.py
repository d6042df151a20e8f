"""The exceptions that carry a message for the user: what was found, and the remedy."""


class DtifitError(Exception):
    """A run cannot go on. The command line prints the message, without a traceback."""


class InputError(DtifitError, ValueError):
    """The data or the arguments cannot be used as they are."""


class SettingError(InputError):
    """A setting is out of range, or contradicts another."""


class NothingFitted(InputError):
    """The inputs are sound, but no voxel in them can be fitted."""


class InputWarning(UserWarning):
    """The Python API repaired an input, or doubts it."""
