"""Postfix's side of the milter protocol."""

import struct

from throttled.sources.milter_protocol import packet

# What Postfix 3.7 offers.
OFFER = packet(b"O", struct.pack(">III", 6, 0x1FF, 0x1FFFFF))


def message(queue_id="4AB12C", headers=(), sender=b"a@example.org", to=(b"b@example.net",)):
    packets = [packet(b"M", b"<%s>\0SIZE=1\0" % sender)]
    packets += [packet(b"R", b"<%s>\0" % recipient) for recipient in to]
    packets += [packet(b"L", b"%s\0%s\0" % header) for header in headers]
    return b"".join([*packets, packet(b"D", b"Ei\0%s\0" % queue_id.encode()), packet(b"E")])


def unpacked(data):
    packets = []
    while data:
        end = 4 + int.from_bytes(data[:4])
        packets.append((data[4:5], data[5:end]))
        data = data[end:]
    return packets
