"""The errors that users can act on."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the remedy."""


class AccessError(InputError):
    """Remote storage has refused the credentials. A run that had begun keeps its work."""


class RunError(RuntimeError):
    """The workers or the scratch space failed a run. Its work is kept, so repeating it resumes."""
