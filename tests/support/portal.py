"""Clients for the portal of a gateway that the test has started: plain HTTP, and a browser."""

import csv
import http.client
import io
import re
from html import unescape
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import urlencode

from gateway.core.reference import Role
from tests.support import sites

ACCOUNTS = {
    **sites.ACCOUNTS,
    "ABCD": (Role.DEALER, "s3cret-abcd"),
    "WXYZ": (Role.DEALER, "s3cret-wxyz"),
    "FIRM": (Role.FIRM, "s3cret-firm"),
    "regulator": (Role.REGULATOR, "r3gulator-secret"),
}


class _Inputs(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.values, self._select = {}, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        is_sent = given.get("type") not in ("file", "checkbox") or "checked" in given
        if tag == "input" and "name" in given and is_sent:
            self.values[given["name"]] = given.get("value", "")
        elif tag == "select":
            self._select = given["name"]
        elif tag == "option" and ("selected" in given or self._select not in self.values):
            self.values[self._select] = given["value"]


def _words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes
    path: str

    @property
    def html(self):
        return self.body.decode()

    @property
    def text(self):
        return _words(self.html)

    @property
    def fields(self):
        """What the page's forms would send untouched."""
        return _Inputs(self.html).values

    @property
    def errors(self):
        """The message beside each field that has one."""
        found = re.findall(r'<p class="error" id="(\w+)-about">(.*?)</p>', self.html, re.S)
        return {name: _words(text) for name, text in found}

    @property
    def rows(self):
        """The text of each cell, for each row of the tables' bodies."""
        bodies = "".join(re.findall(r"<tbody.*?</tbody>", self.html, re.S))
        rows = re.findall(r"<tr.*?</tr>", bodies, re.S)
        return [[*map(_words, re.findall(r"<t[dh]\b.*?</t[dh]>", row, re.S))] for row in rows]


class PortalClient:
    """Keeps its cookie, sends the CSRF token, and follows redirects unless told not to."""

    def __init__(self, gateway, user=None, password=None):
        self.gateway = gateway
        self.cookie = self.csrf = ""
        if user:
            answer = self.log_in(user, password)
            assert not answer.path.startswith("/portal/login"), answer.text

    def log_in(self, user, password=None, path="/portal/login?next=/portal/password", **options):
        self.get(path)
        return self.post(path, {"name": user, "password": password or ACCOUNTS[user][1]}, **options)

    def connect(self):
        port = self.gateway.ports["web"]
        return http.client.HTTPSConnection(
            self.gateway.host, port, context=self.gateway.tls, timeout=30
        )

    def request(self, method, path, body=None, headers=(), follow=True):
        connection = self.connect()
        try:
            connection.request(method, path, body, {"Cookie": self.cookie, **dict(headers)})
            response = connection.getresponse()
            answer = Answer(response.status, response.headers, response.read(), path)
        finally:
            connection.close()
        if cookie := answer.headers["set-cookie"]:
            self.cookie = cookie.partition(";")[0]
        if token := re.search(rb'name="csrf" value="(\w+)"', answer.body):
            self.csrf = token[1].decode()
        if follow and answer.status == 303:
            return self.get(answer.headers["location"])
        return answer

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, fields=(), headers=(), **options):
        body = urlencode({"csrf": self.csrf, **dict(fields)})
        headers = {"Content-Type": "application/x-www-form-urlencoded", **dict(headers)}
        return self.request("POST", path, body, headers, **options)

    def submit(self, path, **typed):
        """Open a form, type into it and send it."""
        form = self.get(path)
        assert form.status == 200, form.text
        return self.post(path, {**form.fields, **typed})

    def multipart(self, data, name="blotter.csv"):
        """Return the body and headers of an upload."""
        part = "--edge\r\nContent-Disposition: form-data; name="
        start = f'{part}"csrf"\r\n\r\n{self.csrf}\r\n{part}"file"; filename="{name}"\r\n\r\n'
        headers = {"Content-Type": "multipart/form-data; boundary=edge"}
        return start.encode() + data + b"\r\n--edge--\r\n", headers

    def upload(self, path, data, name="blotter.csv"):
        return self.request("POST", path, *self.multipart(data, name))


def table(client, path):
    answer = client.get(path)
    assert answer.status == 200 and "attachment" in answer.headers["content-disposition"]
    return list(csv.DictReader(io.StringIO(answer.html)))


def browse(page, gateway, user, password=None):
    """Log a Playwright page in, and return it."""
    page.goto(f"https://{gateway.host}:{gateway.ports['web']}/")
    page.get_by_label("Account").fill(user)
    page.get_by_label("Password").fill(password or ACCOUNTS[user][1])
    with page.expect_navigation():
        page.keyboard.press("Enter")
    return page


def downloaded(page):
    """Click Download CSV, and return the file's rows."""
    with page.expect_download() as started:
        page.get_by_role("link", name="Download CSV").click()
    with started.value.path().open(newline="") as file:
        return list(csv.DictReader(file))
