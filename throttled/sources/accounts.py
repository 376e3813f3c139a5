"""The names of Unix accounts. They may come from LDAP, so a look-up never holds up the mail."""

import logging
import pwd

import trio

log = logging.getLogger(__name__)

_WAIT_SECONDS = 1
_KEEP_SECONDS = 60
_MAX_KEPT = 100_000


class Accounts:
    def __init__(self) -> None:
        self._names: dict[int, tuple[str, float]] = {}
        self._looking_up = False

    async def name_of(self, uid: int) -> str:
        """An account with no name goes by its number, so that its limits still hold."""
        name, until = self._names.get(uid, (str(uid), 0))
        if until > trio.current_time() or self._looking_up:
            return name
        self._looking_up = True
        done = trio.Event()
        token, until = trio.lowlevel.current_trio_token(), trio.current_time() + _KEEP_SECONDS

        def look_up() -> None:
            try:
                found = pwd.getpwuid(uid).pw_name
            except (KeyError, OSError):
                found = name
            if len(self._names) >= _MAX_KEPT:
                self._names.clear()
            self._names[uid] = found, until
            self._looking_up = False
            token.run_sync_soon(done.set)

        # Unlike to_thread, this surely runs, and so ends `_looking_up`, if nobody waits any more.
        trio.lowlevel.start_thread_soon(look_up, lambda _: None)
        with trio.move_on_after(_WAIT_SECONDS):
            await done.wait()
            return self._names[uid][0]
        log.warning('sendmail: the name of UID %d is slow to come, so it counts as "%s"', uid, name)
        return name
