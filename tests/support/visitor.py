"""A plain HTTP client for the agent's page."""

import base64
import html
import http.client
import json
import re
from typing import NamedTuple


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def text(self):
        """What a person would read."""
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", self.body.decode())).split())


class Visitor:
    def __init__(self, port, password=None, address="127.0.0.1"):
        self.port, self._address = port, address
        login = base64.b64encode(f"anyone:{password}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}"} if password is not None else {}

    def get(self, path, method="GET", body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, 30, (self._address, 0))
        try:
            connection.request(method, path, body, self._headers | headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def page(self, path):
        answer = self.get(path)
        assert answer.status == 200, answer.text
        return answer
