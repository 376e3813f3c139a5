"""How throttlectl talks to the daemon. It is private: scripts use `throttlectl --json`.

The frames are those of the worker protocol. One connection carries one `[command, VERSION,
arguments]`, which is answered by any number of `["page", rows]`, and then `["ok", result]` or
`["error", text]`.
"""

VERSION = 1
MAX_REQUEST = 256 * 1024
MAX_ANSWER = 64 * 1024 * 1024
