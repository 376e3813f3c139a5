"""Having Dovecot ask about logins: its file with the secrets, and the daemon's [logins]."""

import re
import secrets
from pathlib import Path

from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.logins import leads_to, login_addresses
from throttled.ctl.setup.change import Edit, UnsureError, reachable_at, read, with_line_ends_of
from throttled.ctl.setup.dovecot_file import HEADING, quoted

LOGINS_FILE = "throttle-logins.conf"
_TOKEN_FILE = "logins.token"
_LISTEN = "127.0.0.1:10041"


def login_edits(installation: Installation, path: Path, present_url: str) -> list[Edit]:
    """The last is that of Dovecot's file. `present_url` is what the site's own config asks."""
    config, addresses = installation.config, login_addresses(installation)
    if config is None:
        raise UnsureError(f"throttled's config is wrong: {installation.config_problems[0]}")
    if present_url and not leads_to(present_url, addresses):
        raise UnsureError(
            "Dovecot can ask one server about logins, and auth_policy_server_url names another"
        )
    edits: list[Edit] = []
    token = config.settings.sources["logins"].token
    if token is None:
        edits, token = _start_listening(installation, config.path)
        listen = _LISTEN
    elif address := reachable_at(addresses):
        listen = str(address).removeprefix("inet:")
    else:
        raise UnsureError(
            "Dovecot needs a TCP port. Put this into [logins]", f'listen = "{_LISTEN}"'
        )
    before = read(path)
    kept = re.search(r"(?m)^auth_policy_hash_nonce = (\S+)", before or "")
    text = (
        f"{HEADING}. It holds two secrets, so only root may read it.\n"
        f"auth_policy_server_url = http://{listen}/\n"
        f"auth_policy_server_api_header = {quoted(f'Authorization: Bearer {token}')}\n"
        "# It salts the hashes of passwords. Hosts that share their counts need the same.\n"
        f"auth_policy_hash_nonce = {kept[1] if kept else secrets.token_hex(16)}\n"
    )
    return [*edits, Edit(path, before, text, secret_of=0)]


def _start_listening(installation: Installation, config_file: Path) -> tuple[list[Edit], str]:
    table = f'\n[logins]\nlisten = "{_LISTEN}"\ntoken_file = "{_TOKEN_FILE}"\n'
    text = read(config_file) or ""
    if "\0" in text:
        raise UnsureError(f"{config_file} is not UTF-8. Add the lines above, and that file", table)
    token_file = config_file.with_name(_TOKEN_FILE)
    before = read(token_file)
    after = before or f"{secrets.token_hex(24)}\n"
    daemons_user = installation.socket_paths("admin")[0].stat().st_uid
    return [
        Edit(token_file, before, after, secret_of=daemons_user),
        Edit(config_file, text, text + with_line_ends_of(text, table)),
    ], after.strip()
