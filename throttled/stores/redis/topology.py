"""Which primary holds a key: the one in the URL, the Sentinels' choice, or a Cluster's node.

coredis does not make its map of a Cluster public, and we need it to count only a dead node's keys
on this host. Its Sentinel client asks only when it connects, and then sends ROLE, which the ACL
user of the manual may not.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import trio
from coredis.connection import BaseConnection

from throttled.stores.base import StoreError
from throttled.stores.redis.connecting import Address, Connector, address_text
from throttled.stores.redis.keys import SLOTS, Keys, decode, slot_of
from throttled.stores.redis.node import Node
from throttled.stores.redis.url import RedisUrl
from throttled.stores.settings import StoreSettings

log = logging.getLogger(__name__)

_ASK_PAUSE = 0.5
_PROBE_KEYS_TRIED = 100_000

SlotRanges = list[tuple[int, int, Address]]


class Topology:
    def __init__(self, url: RedisUrl, settings: StoreSettings) -> None:
        self.sharded = url.topology == "cluster"
        self.keys = Keys(settings.prefix, self.sharded)
        self.nodes: dict[Address, Node] = {}
        self.errors = 0
        self.node_came_up = trio.Event()
        self._url = url
        self._connector = Connector(url, settings)
        self.slow_timeout = self._connector.slow_timeout
        self._ranges: SlotRanges = []
        self._owners: list[Node | None] = [None] * SLOTS
        self._discovery_error: str | None = None
        self._probe_key = functools.cache(self._find_probe_key)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            if self._url.topology == "single":
                address = self._url.socket_path or self._url.servers[0]
                self._adopt([(0, SLOTS - 1, address)], nursery)
                return
            while True:
                peers = self.nodes if self.sharded else {}
                for informant in dict.fromkeys([*self._url.servers, *peers]):
                    await self._follow(informant, nursery)
                if not self.nodes:
                    if not self.errors:
                        log.error("store: %s; counting on this host meanwhile", self.error)
                    self.count_error()
                await trio.sleep(_ASK_PAUSE)

    def slot(self, key: bytes) -> int:
        """Keys with the same number can share a script."""
        return slot_of(key) if self.sharded else 0

    def owner(self, slot: int) -> Node | None:
        return self._owners[slot]

    def require_owner(self, key: bytes) -> Node:
        if node := self.owner(self.slot(key)):
            return node
        raise StoreError(self.problem)

    def count_error(self) -> None:
        self.errors += 1

    @property
    def error(self) -> str | None:
        if not self.nodes:
            return self._discovery_error or f"Redis {self._url}: not connected yet"
        for node in self.nodes.values():
            if node.connection is None:
                return node.error or f"Redis {address_text(node.address)}: not connected yet"
        if sum(last - first + 1 for first, last, _ in self._ranges) < SLOTS:
            return f"Redis {self._url}: some slots have no node"
        return None

    @property
    def problem(self) -> str:
        """What to say of a command that has just failed."""
        return self.error or f"Redis {self._url} did not carry that out; try again"

    async def _follow(self, informant: Address, nursery: trio.Nursery) -> None:
        """Keep asking a Sentinel or node, until it fails or its answer leads to a dead server."""
        try:
            async with self._connector.connected(informant, not self.sharded) as connection:
                while True:
                    with trio.fail_after(self.slow_timeout):
                        ranges = await self._ask(connection, informant)
                    self._adopt(ranges, nursery)
                    await trio.sleep(_ASK_PAUSE)
                    if self.error:
                        break
        except Exception as error:
            role = "Redis" if self.sharded else "Sentinel"
            reason = self._connector.explain(error)
            self._discovery_error = f"{role} {address_text(informant)}: {reason}"

    async def _ask(self, connection: BaseConnection, informant: Address) -> SlotRanges:
        request: Callable[..., Any] = connection.create_request
        if not self.sharded:
            command = b"SENTINEL GET-MASTER-ADDR-BY-NAME"
            if not (reply := await request(command, self._url.service)):
                raise StoreError(f'it knows no primary named "{self._url.service}"')
            return [(0, SLOTS - 1, (decode(reply[0]), int(reply[1])))]
        if not (reply := await request(b"CLUSTER SLOTS")):
            raise StoreError("the Cluster has no slots yet")
        # A node that does not know its own address leaves it empty.
        return sorted(
            (first, last, (decode(primary[0] or b"") or informant[0], primary[1]))
            for first, last, primary, *_ in reply
        )

    def _adopt(self, ranges: SlotRanges, nursery: trio.Nursery) -> None:
        if ranges == self._ranges:
            return
        before, self.nodes = self.nodes, {}
        self._ranges, self._owners = ranges, [None] * SLOTS
        self._probe_key.cache_clear()
        for first, last, address in ranges:
            if (node := self.nodes.get(address) or before.get(address)) is None:
                node = Node(
                    address, self._connector, self._probe_key, self.count_error, self._came_up
                )
                nursery.start_soon(node.run)
            self.nodes[address] = node
            self._owners[first : last + 1] = [node] * (last + 1 - first)
        for address in before.keys() - self.nodes.keys():
            before[address].life.cancel()
        if before.keys() != self.nodes.keys():
            level = logging.WARNING if before or self.errors else logging.DEBUG
            log.log(level, "store: using Redis %s", ", ".join(map(address_text, self.nodes)))

    def _came_up(self) -> None:
        self.node_came_up.set()

    def _find_probe_key(self, address: Address) -> bytes:
        """A key that this node holds."""
        for number in range(_PROBE_KEYS_TRIED):
            owner = self.owner(self.slot(key := self.keys.probe(number)))
            if owner and owner.address == address:
                break
        return key
