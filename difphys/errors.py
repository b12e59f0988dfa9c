"""The exception and the warning that difphys raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause in the user's words."""


class ConvergenceWarning(RuntimeWarning):
    """A solver or a method stopped without meeting its tolerance."""
