"""The exception and the warning that difphys raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause in the user's words.

    Attributes:
        arguments: the names of the function's arguments that are at fault, where it has several
            that hold data. The commands name their files.
    """

    def __init__(self, message: str, *arguments: str):
        super().__init__(message)
        self.arguments = arguments


class ConvergenceWarning(RuntimeWarning):
    """A solver or a method stopped without meeting its tolerance."""
