"""`throttlectl setup`. A server's module works out the change, and command.py carries it out."""

from throttled.ctl.setup.command import setup

__all__ = ["setup"]
