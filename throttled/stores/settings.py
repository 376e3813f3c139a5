"""The `[store]` table of the config, as the stores need it."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class StoreSettings:
    url: str | None = field(default=None, repr=False)  # None: SQLite
    prefix: str = "throttled"
    timeout: float = 0.1
    password: str | None = field(default=None, repr=False)
    sentinel_password: str | None = field(default=None, repr=False)
    tls_ca_file: Path | None = None
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
