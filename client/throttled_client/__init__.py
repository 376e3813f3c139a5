"""Report a mail worker's events to throttled, and carry out its decisions (docs/client.md)."""

import importlib
from typing import TYPE_CHECKING

from throttled_client._blocking import Client
from throttled_client._decision import Decision

__all__ = ["AsyncClient", "Client", "Decision", "LmtpHook"]

if TYPE_CHECKING:
    from throttled_client._lmtp import LmtpHook
    from throttled_client._trio import AsyncClient
else:
    # A blocking worker should not pay for importing trio or asyncio.
    _LAZY_MODULES = {"AsyncClient": "_trio", "LmtpHook": "_lmtp"}

    def __getattr__(name: str) -> object:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
