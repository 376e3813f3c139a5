"""One Redis primary: a connection that is kept open, and whether it can be counted on now."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any

import trio
from coredis.connection import BaseConnection
from coredis.exceptions import AskError, AuthorizationError, TryAgainError, UnknownCommandError

from throttled.stores.base import StoreError
from throttled.stores.redis.connecting import Address, Connector, address_text
from throttled.stores.redis.scripts import PROBE, SETTLE, SETTLE_PLAIN, Script

log = logging.getLogger(__name__)

_PROBE_PAUSE = 1.0
_FIRST_RETRY_PAUSE = 0.05
_RETRY_PAUSE = 0.5


class Node:
    def __init__(
        self,
        address: Address,
        connector: Connector,
        probe_key: Callable[[Address], bytes],
        on_error: Callable[[], None],
        on_up: Callable[[], None],
    ) -> None:
        self.address = address
        self.connection: BaseConnection | None = None  # None while it is down
        self.error: str | None = None
        self.clock_offset = 0.0  # its time less trio's; too high by at most one round trip
        self.eviction_policy: str | None = None  # if it may drop our keys
        self._tells_policy = True
        self.life = trio.CancelScope()
        self._connector = connector
        self._probe_key = probe_key
        self._on_error = on_error
        self._on_up = on_up
        self._session = trio.CancelScope()

    async def run(self) -> None:
        with self.life:
            while True:
                failed_before = self.error
                try:
                    with trio.CancelScope() as self._session:
                        async with self._connector.connected(self.address) as connection:
                            await self._prepare(connection)
                            if self.error:
                                log.warning("store: Redis %s is back", address_text(self.address))
                            self.connection, self.error, failed_before = connection, None, None
                            self._on_up()
                            while True:
                                await trio.sleep(_PROBE_PAUSE)
                                await self._probe(connection)
                                await self._check_eviction(connection)
                except Exception as error:
                    if not self._session.cancel_called:
                        self._went_down(error)
                finally:
                    self.connection = None
                await trio.sleep(_RETRY_PAUSE if failed_before else _FIRST_RETRY_PAUSE)

    def fail(self, connection: BaseConnection, error: Exception) -> None:
        """Give up a connection on which a command failed, unless that has been done."""
        if connection is self.connection:
            self._went_down(error)
            self._session.cancel()

    async def call(self, command: bytes, *arguments: bytes | int) -> Any:
        """Run a command that no decision waits for. Raises StoreError."""
        if (connection := self.connection) is None:
            raise StoreError(self.error or f"Redis {address_text(self.address)}: not connected")
        try:
            with trio.fail_after(self._connector.slow_timeout):
                return await connection.create_request(command, *arguments)
        except Exception as error:
            if not isinstance(error, AskError | TryAgainError):
                self.fail(connection, error)
            raise StoreError(self._describe(error)) from None

    async def evaluate(self, script: Script, keys: Sequence[bytes], argument: bytes) -> Any:
        return await self.call(b"EVAL", script.source, len(keys), *keys, argument)

    async def _prepare(self, connection: BaseConnection) -> None:
        with trio.fail_after(self._connector.slow_timeout):
            greeting: Any = await connection.create_request(b"HELLO", 3)
            mode = greeting.get(b"mode", b"").decode()
            if mode == "sentinel" or (mode == "cluster" and not self._connector.sharded):
                raise StoreError(
                    f"it is in {mode} mode, so the URL must start with redis+{mode}://"
                )
            for script in SETTLE, SETTLE_PLAIN:
                await connection.create_request(b"SCRIPT LOAD", script.source)
        await self._probe(connection)
        self._tells_policy = True
        await self._check_eviction(connection)

    async def _probe(self, connection: BaseConnection) -> None:
        sent_at = trio.current_time()
        key = self._probe_key(self.address)
        try:
            with trio.fail_after(self._connector.slow_timeout):
                time: Any = await connection.create_request(b"EVAL", PROBE.source, 1, key)
        except AskError:
            return  # the slot is moving, which only a working node says
        self.clock_offset = int(time[0]) + int(time[1]) / 1e6 - sent_at

    async def _check_eviction(self, connection: BaseConnection) -> None:
        if not self._tells_policy:
            return
        try:
            with trio.fail_after(self._connector.slow_timeout):
                memory: Any = await connection.create_request(b"INFO", b"memory", decode=True)
        except (AuthorizationError, UnknownCommandError):
            self._tells_policy = False  # asking again would fill Redis's ACL log
            return
        # Every counter has a TTL, so the volatile policies drop them too.
        found = re.search(r"^maxmemory_policy:(?!noeviction)([\w-]+)", memory, re.MULTILINE)
        policy = found[1] if found else None
        if policy and policy != self.eviction_policy:
            log.warning(
                "store: Redis %s has maxmemory-policy %s, so it forgets counts when it is full; "
                "set noeviction",
                *(address_text(self.address), policy),
            )
        self.eviction_policy = policy

    def _went_down(self, error: Exception) -> None:
        problem = self._describe(error)
        if not self.error:
            log.error("store: %s; counting on this host until it is back", problem)
        self.connection, self.error = None, problem
        self._on_error()

    def _describe(self, error: Exception) -> str:
        return f"Redis {address_text(self.address)}: {self._connector.explain(error)}"
