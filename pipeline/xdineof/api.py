"""The Python interface."""

from xdineof.commands.in_memory import fill

__all__ = ["fill"]
