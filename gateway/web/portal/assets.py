"""The files of `static/`, from memory. An address holds its file's digest, so can be cached."""

import hashlib
from importlib.resources import files

from starlette.responses import Response

from gateway.base.charts import CHART_CSS

_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FILES = {
    file.name: file.read_bytes()
    for file in (files("gateway.web.portal") / "static").iterdir()
    if file.name.rpartition(".")[2] in _MEDIA_TYPES
}
_FILES["chart.css"] = CHART_CSS.encode()
_DIGESTS = {name: hashlib.sha256(data).hexdigest()[:10] for name, data in _FILES.items()}


def address(name: str) -> str:
    return f"/portal/static/{name}?v={_DIGESTS[name]}"


def response(name: str, digest: str) -> Response | None:
    if name not in _FILES:
        return None
    is_current = digest == _DIGESTS[name]
    headers = {"Cache-Control": "max-age=31536000, immutable" if is_current else "no-cache"}
    return Response(_FILES[name], 200, headers, _MEDIA_TYPES[name.rpartition(".")[2]])
