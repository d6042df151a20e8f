"""The exceptions that carry a message for the user: what was found, and the remedy."""

import errno

from dtifit_psd.notes import Accepts, Remedy, with_remedies

LESS_MEMORY = (
    Remedy("fit fewer voxels with --mask", "--mask"),
    Remedy("use fewer volumes with --bmax", "--bmax"),
    Remedy("write fewer --maps", "--maps"),
)


class DtifitError(Exception):
    """A run cannot go on. The command line prints the message, without a traceback.

    Advice that needs an option is given as `remedies`, after a `cause` without its full stop, so
    that a command can leave out what it would refuse.
    """

    def __init__(self, cause: object = "", *remedies: Remedy) -> None:
        super().__init__(f"{with_remedies(str(cause), remedies)}." if remedies else cause)
        self.cause, self.remedies = cause, remedies

    def offering(self, accepts: Accepts) -> "DtifitError":
        """The same error, with only the remedies that a command `accepts`."""
        if not self.remedies:
            return self
        elsewhere = Remedy("`dtifit-psd fit` has an option for this")
        return type(self)(self.cause, *(list(filter(accepts, self.remedies)) or [elsewhere]))


class InputError(DtifitError, ValueError):
    """The data or the arguments cannot be used as they are."""


class SettingError(InputError):
    """A setting is out of range, or contradicts another."""


class NothingFitted(InputError):
    """The inputs are sound, but no voxel in them can be fitted."""


def is_out_of_memory(error: BaseException) -> bool:
    """Under a limit on the address space, loading a library or starting a thread fails too."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    signs = "failed to map segment", "Cannot allocate memory", "can't start new thread", "bad_alloc"
    is_systems = isinstance(error, ImportError | OSError | RuntimeError)
    return is_systems and any(sign in str(error) for sign in signs)


def out_of_memory(*remedies: Remedy) -> DtifitError:
    return DtifitError("out of memory", Remedy("request more"), *remedies, *LESS_MEMORY)


class InputWarning(UserWarning):
    """The Python API repaired an input, or doubts it."""
