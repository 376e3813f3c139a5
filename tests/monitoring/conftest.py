import http.client
import json
from typing import NamedTuple

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.servers.process import free_port


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Web:
    """A daemon with its HTTP server on."""

    def __init__(self, start_daemon, config, http_settings):
        self.port = free_port()
        self.http_table = f'\n[http]\nlisten = "127.0.0.1:{self.port}"\n'
        self.daemon = start_daemon(config + self.http_table + http_settings)

    def request(self, path, method="GET", body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def samples(self):
        families = text_string_to_metric_families(self.request("/metrics").body.decode())
        return [sample for family in families for sample in family.samples]

    def value(self, name, **labels):
        (value,) = (
            sample.value
            for sample in self.samples()
            if (sample.name, sample.labels) == (f"throttled_{name}", labels)
        )
        return value


@pytest.fixture
def start_web(start_daemon):
    return lambda config="", http_settings="": Web(start_daemon, config, http_settings)
