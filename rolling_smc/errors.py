"""The errors that a user can cure."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the cure."""


class CheckpointError(InputError):
    """A checkpoint that is damaged, or that this version cannot open."""
