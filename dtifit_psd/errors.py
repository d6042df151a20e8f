"""The exceptions that carry a message for the user: what was found, and the remedy."""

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


class InputWarning(UserWarning):
    """The Python API repaired an input, or doubts it."""
