"""Writes small GeoIP databases."""

from mmdb_writer import MMDBWriter
from netaddr import IPSet

COUNTRIES = ("DE", "FR", "US", "BR", "IN", "JP")


def write_database(path, records=None):
    """By default, 192.0.2.N and 2001:db8:N::/48 are in COUNTRIES[N]."""
    records = records or {
        network: {"country": {"iso_code": code, "names": {"en": "Somewhere"}}}
        for number, code in enumerate(COUNTRIES)
        for network in (f"192.0.2.{number}/32", f"2001:db8:{number}::/48")
    }
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True)
    for network, record in records.items():
        writer.insert_network(IPSet([network]), record)
    writer.to_db_file(str(path))
    return path
