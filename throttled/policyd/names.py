"""The `username` under which a login name is counted."""

import hashlib

_DIGEST_LENGTH = 24


def stored_names(login: str, width: int, ascii_only: bool = False) -> list[str]:
    """The names to look for, in order. New rows get the last, which always fits the column.

    Rows with the very spelling of the login come first, since an admin may have set their quota.
    All other spellings share one name, or each would have a quota of its own.
    """
    shared = login.lower().replace("\0", r"\x00")
    if ascii_only:
        shared = shared.encode("ascii", "backslashreplace").decode()
    if len(shared) > width:
        digest = hashlib.sha256(shared.encode()).hexdigest()[:_DIGEST_LENGTH]
        shared = f"{shared[: max(0, width - _DIGEST_LENGTH - 1)]}#{digest}"[:width]
    fits = len(login) <= width and "\0" not in login and not ascii_only
    return [login, shared] if fits and login != shared else [shared]
