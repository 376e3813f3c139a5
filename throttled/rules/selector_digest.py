"""The selector step `digest`, which gives the same text as Rspamd's."""

import base64
import hashlib
from collections.abc import Callable

_RSPAMD_KEY = hashlib.blake2b(b"rspamd").digest()
_RFC_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
_ZBASE32_LETTERS = "ybndrfg8ejkmcpqxot1uwisza345h769"
_TO_BECH32 = str.maketrans(_RFC_LETTERS, "qpzry9x8gf2tvdw0s3jn54khce6mua7l")
_HASHES = ("blake2", "sha256", "sha1", "sha512", "md5")


def _rfc_base32(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=")


def _zbase32(data: bytes) -> str:
    """Rspamd takes the bits from the lowest up."""
    bits = int.from_bytes(data, "little")
    return "".join(_ZBASE32_LETTERS[bits >> at & 31] for at in range(0, len(data) * 8, 5))


_ENCODINGS: dict[str, Callable[[bytes], str]] = {
    "hex": bytes.hex,
    "base32": _zbase32,
    "bleach32": lambda data: _rfc_base32(data).translate(_TO_BECH32),
    "rbase32": _rfc_base32,
    "base64": lambda data: base64.b64encode(data).decode(),
}


def digester(encoding: str, algorithm: str) -> Callable[[str], str]:
    """Raises ValueError."""
    if encoding not in _ENCODINGS or algorithm not in _HASHES:
        raise ValueError(
            f"digest takes an encoding ({', '.join(_ENCODINGS)}), "
            f"and then a hash ({', '.join(_HASHES)})"
        )
    encode = _ENCODINGS[encoding]
    if algorithm == "blake2":
        return lambda text: encode(hashlib.blake2b(text.encode(), key=_RSPAMD_KEY).digest())
    return lambda text: encode(
        hashlib.new(algorithm, text.encode(), usedforsecurity=False).digest()
    )
