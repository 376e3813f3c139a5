"""`throttlectl doctor`. Each area is a module whose `check` yields findings, and only reads."""

from throttled.ctl.doctor.command import doctor

__all__ = ["doctor"]
