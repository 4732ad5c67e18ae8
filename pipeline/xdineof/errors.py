"""The errors that users can act on."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The workers or the scratch space failed a run. Its work is kept, so repeating it resumes."""
