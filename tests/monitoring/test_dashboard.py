"""Every query of the Grafana dashboard, put to a real Prometheus that scrapes a busy daemon."""

import http.client
import json
import math
import re
import subprocess
from urllib.parse import urlencode

import pytest

from tests.servers.process import REPOSITORY, accepts, free_port, require, stop, wait_until
from throttled_client import Client

DASHBOARD = json.loads((REPOSITORY / "contrib/grafana/throttled.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
VARIABLES = {"$job": "mail", "$instance": ".*", "$__rate_interval": "5m", "$__range": "5m"}
RULES = """
[throttle.enforced]
filter = "event=sent"
buckets = [{ max_count = 1, expire = "1d" }]

[throttle.on_trial]
filter = "event=sent"
shadow = true
buckets = [{ max_count = 1, expire = "1d" }]
"""


@pytest.fixture
def ask(folder, start_web):
    """Asks Prometheus's API, after one more event."""
    web, port = start_web(RULES), free_port()
    job = {"job_name": "mail", "static_configs": [{"targets": [f"127.0.0.1:{web.port}"]}]}
    config = {"global": {"scrape_interval": "2s"}, "scrape_configs": [job]}
    (folder / "prometheus.yml").write_text(json.dumps(config))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
    command = [
        require("prometheus", "prometheus"),
        *flags,
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def get(path, **parameters):
        client.report({"event": "sent", "user": "ann"})
        for variable, value in VARIABLES.items():
            parameters = {name: text.replace(variable, value) for name, text in parameters.items()}
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        try:
            connection.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
            response = connection.getresponse()
            body = response.read()
        finally:
            connection.close()
        assert response.status in (200, 503), (parameters, body)
        return json.loads(body)["data"] if response.status == 200 else None

    prometheus = subprocess.Popen(command, cwd=folder)
    try:
        with Client(web.daemon.socket, timeout=30) as client:
            wait_until(lambda: accepts(port) and get("query", query="1"), "Prometheus", 120)
            yield get
    finally:
        stop(prometheus)


def test_every_query_gives_numbers_with_the_labels_of_its_legend(ask):
    def numbers(query):
        results = ask("query", query=query)["result"]
        return [result for result in results if math.isfinite(float(result["value"][1]))]

    assert TARGETS
    for target in TARGETS:
        results = wait_until(lambda query=target["expr"]: numbers(query), target["expr"], 120)
        legend = set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]))
        assert all(legend <= result["metric"].keys() for result in results), target

    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert ask(f"label/{label}/values", **{"match[]": series})
