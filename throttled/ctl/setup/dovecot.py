"""Setting Dovecot up: one file of ours, and one line that includes it."""

import contextlib
import functools
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click

from throttled.config.loader import ConfigError, load_config
from throttled.ctl.doctor.access import group_name
from throttled.ctl.doctor.doveconf import DovecotConfig, DovecotSettings, address_of
from throttled.ctl.doctor.dovecot import needs_plugin, served_protocols
from throttled.ctl.doctor.dovecot_lda import lda_deliveries
from throttled.ctl.doctor.dovecot_master import find_running
from throttled.ctl.doctor.findings import UncheckableError
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.logins import read_auth_policy
from throttled.ctl.doctor.programs import RefusedError, find_program, output_of
from throttled.ctl.dovecot_plugin import DROP_IN, drop_in_text, ensure_plugin, plugin_is_packaged
from throttled.ctl.installed_dovecot import find_dovecot
from throttled.ctl.output import say
from throttled.ctl.setup import systemd
from throttled.ctl.setup.change import Edit, UnsureError, as_bytes, read, with_line_ends_of
from throttled.ctl.setup.dovecot_file import HEADING, file_text, is_spared, plugin_settings
from throttled.ctl.setup.dovecot_logins import LOGINS_FILE, login_edits

_FILE = "throttle.conf"
_LOGINS_INCLUDE = f"!include_try {LOGINS_FILE}"
_BY_HAND = "a reload is not enough, and setup cannot tell how you start it."
_COPIED_SNIPPET = "conf.d/11-throttle.conf"
_SWITCHED_OFF = "#throttle-off# "
_INCLUDE = re.compile(r"(?:\r?\n)?^!include_try throttle\.conf[ \t]*(\r?\n|\Z)", re.M)
_DEFAULT_CONFIGS = (Path("/etc/dovecot/dovecot.conf"), Path("/usr/local/etc/dovecot/dovecot.conf"))


class Dovecot:
    name = "Dovecot"

    def __init__(self, installation: Installation, logins: bool) -> None:
        doveconf, dovecot = find_program("doveconf"), find_dovecot()
        if doveconf is None or dovecot is None:
            raise click.ClickException("Dovecot is not installed: there is no doveconf")
        self._installation, self._doveconf, self._dovecot = installation, doveconf, dovecot
        default = next(filter(Path.exists, _DEFAULT_CONFIGS), _DEFAULT_CONFIGS[0])
        self._path = (installation.dovecot_config or default).absolute()
        if (text := read(self._path)) is None:
            raise click.ClickException(f"there is no {self._path}: name it with --dovecot-config")
        self._text = text
        self._logins, self._logins_file = logins, self._path.with_name(LOGINS_FILE)
        self._wants_plugin = True
        self._changes_daemon = self._daemon_is_systemds = False
        self.areas = ["dovecot", "logins"] if logins else ["dovecot"]
        self._ours = self._path.with_name(_FILE)
        self._snippet = self._path.parent / _COPIED_SNIPPET
        self._is_under_systemd = self._path == default and systemd.is_in_charge()
        self._plugin_folder = dovecot.module_dir

    @functools.cached_property
    def _lda_can_report(self) -> bool:
        """Where it cannot reach the socket, the plugin would only log that at each delivery."""
        sockets = self._installation.socket_paths("workers")
        deliveries = lda_deliveries(self._installation)
        return any(each.can_reach(socket) for each in deliveries for socket in sockets)

    def edits(self) -> list[Edit]:
        current = read(self._ours)
        config, served = self._try(None)
        # A Dovecot that only checks passwords has no use for the plugin.
        self._wants_plugin = (
            not self._logins
            or "mail_plugins" in (current or "")
            or needs_plugin(self._installation)
        )
        parts = self._plugin_parts(config, served) if self._wants_plugin else []
        edits = self._login_edits() if self._logins else []
        if edits or self._own_logins_file():
            # Programs that may not read it, such as dovecot-lda, pass over it.
            parts.append(_LOGINS_INCLUDE)
        text = file_text(parts)
        if text and self._is_foreign:
            raise UnsureError(f"{self._ours} is not from setup; add the lines above to it", text)
        edits += self._edits(text, current)
        if _SWITCHED_OFF in (snippet := read(self._snippet) or ""):
            edits.append(Edit(self._snippet, snippet, None))
        if self._wants_plugin and self._is_under_systemd and not plugin_is_packaged():
            edits.append(Edit(DROP_IN, read(DROP_IN), drop_in_text(self._plugin_folder)))
        return edits

    def edits_to_undo(self) -> list[Edit]:
        current = read(self._ours)
        logins = Edit(self._logins_file, self._own_logins_file(), None, secret_of=0)
        if self._logins:
            rest = (current or "").replace(f"{_LOGINS_INCLUDE}\n", "")
            has_settings = re.search(r"(?m)^[^#\s]", rest)
            return [*self._edits(rest if has_settings else None, current), logins]
        edits = [
            *self._edits(None, current),
            logins,
            Edit(self._snippet, read(self._snippet), None),
        ]
        if self._is_under_systemd and not self._names_plugin_by_hand():
            edits.append(Edit(DROP_IN, read(DROP_IN), None))
        return edits

    def prepare(self) -> None:
        if self._wants_plugin:
            ensure_plugin(self._dovecot, self._plugin_folder)

    def check(self) -> None:
        served_protocols(DovecotConfig(self._doveconf, self._path))
        if self._changes_daemon:
            try:
                load_config(self._installation.config_file)
            except ConfigError as error:
                raise UncheckableError(error.problems[0]) from None

    def take_up(self) -> str:
        done = []
        if self._daemon_is_systemds:
            systemd.systemctl("restart", "throttled")
            done.append("Restarted throttled.")
        elif self._changes_daemon:
            done.append(f"Restart throttled now: {_BY_HAND}")
        return " ".join((*done, self._reload_or_restart()))

    def _reload_or_restart(self) -> str:
        if self._is_under_systemd:
            systemd.systemctl("daemon-reload")
        running = find_running(DovecotConfig(self._doveconf, self._path).settings("imap")[0])
        if running is None:
            return "Dovecot is not running. It will read its config when it starts."
        if not running.needs_restart(self._dovecot):
            output_of(find_program("doveadm") or "doveadm", "-c", str(self._path), "reload")
            return "Reloaded Dovecot."
        if not systemd.runs("dovecot", running.pid):
            return f"Restart Dovecot now: {_BY_HAND}"
        systemd.systemctl("restart", "dovecot")
        return "Restarted Dovecot."

    def _plugin_parts(self, config: DovecotConfig, served: list[DovecotSettings]) -> list[str]:
        if not served:
            raise UnsureError("this Dovecot serves no protocol that can be throttled")
        if self._dovecot.is_2_3 and not all(each.loads_plugin for each in served):
            _refuse_lists_by_address(config)
        self._plugin_folder = Path(served[0].text("mail_plugin_dir"))
        socket = self._installation.socket_paths("workers")[0]
        parts = plugin_settings(served, socket, _group_of(socket), self._dovecot.is_2_3)
        if parts and not self._is_foreign and (doubt := self._doubt(served, parts)):
            raise UnsureError(f"{doubt}. Fit the lines above in by hand", "\n".join(parts))
        return parts

    def _login_edits(self) -> list[Edit]:
        with self._staged(None) as config:
            url = read_auth_policy(config).text("auth_policy_server_url")
        *daemons, dovecots = login_edits(self._installation, self._logins_file, url)
        if dovecots.before is not None and not self._own_logins_file():
            raise UnsureError(f"{self._logins_file} is not from setup. Move it away first")
        self._changes_daemon = bool(daemons)
        pid = (self._installation.status or {})["pid"]
        self._daemon_is_systemds = self._changes_daemon and systemd.runs("throttled", pid)
        return [*daemons, dovecots]

    def _own_logins_file(self) -> str | None:
        text = read(self._logins_file)
        return text if text and text.startswith(HEADING) else None

    @property
    def _is_foreign(self) -> bool:
        """The admin has a file of our name."""
        return not (read(self._ours) or HEADING).startswith(HEADING)

    def _edits(self, text: str | None, current: str | None) -> list[Edit]:
        if self._is_foreign:
            return []
        return [Edit(self._ours, current, text), Edit(self._path, self._text, self._main(text))]

    def _main(self, ours: str | None) -> str:
        """dovecot.conf, to go with that text of our file."""
        bare = _INCLUDE.sub(
            lambda line: "" if line.end() == len(self._text) else line[1], self._text
        )
        return bare + with_line_ends_of(bare, f"\n!include_try {_FILE}\n") if ours else bare

    def _try(
        self, ours: str | None, *left_out: Path
    ) -> tuple[DovecotConfig, list[DovecotSettings]]:
        with self._staged(ours, *left_out) as config:
            lda = config.settings("lda")[:1] if self._lda_can_report else []
            return config, served_protocols(config) + lda

    @contextlib.contextmanager
    def _staged(self, ours: str | None, *left_out: Path) -> Iterator[DovecotConfig]:
        """Has doveconf read files that are not in place yet, among links to all the others."""
        with tempfile.TemporaryDirectory(prefix="throttled-setup-") as name:
            staging = Path(name)
            if self._is_foreign:
                (staging / self._path.name).write_bytes(as_bytes(self._text))
            else:
                (staging / self._path.name).write_bytes(as_bytes(self._main(ours)))
                (staging / _FILE).write_bytes(as_bytes(ours or ""))
            _link_the_rest(self._path.parent, staging, left_out)
            try:
                yield DovecotConfig(self._doveconf, staging / self._path.name)
            except RefusedError as error:
                raise RefusedError(str(error).replace(name, str(self._path.parent))) from None

    def _doubt(self, served: list[DovecotSettings], parts: list[str]) -> str | None:
        # Until the plugin is built, 2.4 does not know this setting.
        readable = [part for part in parts if not part.startswith("throttle_socket_path")]
        try:
            after = {each.where: each for each in self._try(file_text(readable))[1]}
        except RefusedError as error:
            return f"Dovecot would refuse the change: {error}"
        for old in served:
            wanted = set(old.words("mail_plugins")) | (set() if is_spared(old) else {"throttle"})
            if set(after[old.where].words("mail_plugins")) != wanted:
                return f"the change would alter the other mail_plugins of {old.where}"
        return None

    def _names_plugin_by_hand(self) -> bool:
        """Then the drop-in has to go on guarding Dovecot's start."""
        with contextlib.suppress(UncheckableError):
            if any(each.loads_plugin for each in self._try(None, self._snippet)[1]):
                say("mail_plugins names throttle by hand, and that stays.", "yellow")
                return True
        return False


def _refuse_lists_by_address(config: DovecotConfig) -> None:
    """2.3 fails logins there if a protocol block sets the list too."""
    for scope, values in config.scopes.items():
        if address_of(scope) and ("mail_plugins",) in values:
            raise UnsureError(
                f"`{scope[0]}` has its own mail_plugins. Add the line above by hand: after the "
                "global mail_plugins, and in each block that has its own. Then run setup again",
                "mail_plugins = $mail_plugins throttle",
            )


def _link_the_rest(folder: Path, staging: Path, left_out: tuple[Path, ...]) -> None:
    for entry in folder.iterdir():
        twin = staging / entry.name
        if any(entry == path.parent for path in left_out):
            twin.mkdir()
            _link_the_rest(entry, twin, left_out)
        elif entry not in left_out and not twin.exists():
            twin.symlink_to(entry)


def _group_of(socket: Path) -> str | None:
    """None for root's group, which no mail process should get."""
    try:
        gid = socket.stat().st_gid
    except OSError as error:
        raise UncheckableError(
            f"cannot find the daemon's socket {socket}: {error.strerror}"
        ) from None
    return group_name(gid) if gid else None
