"""Keeps other web sites, which the operator's browser also runs, away from the console."""

import re
import secrets

from aiohttp import web
from aiohttp.typedefs import Handler

# Any port, so that a forwarded one works. A foreign name that resolves to loopback does not.
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@web.middleware
async def same_origin_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    host = request.headers.get("Host", "")
    if not _LOOPBACK_HOST.fullmatch(host):
        raise web.HTTPForbidden(text="the console answers only as 127.0.0.1 or localhost")
    if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise web.HTTPForbidden(text="the console answers only its own pages")
    return await handler(request)


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def has_token(request: web.Request, token: str) -> bool:
    return secrets.compare_digest(request.query.get("token", "").encode(errors="replace"), token.encode())


def require_token(request: web.Request, token: str) -> None:
    if not has_token(request, token):
        raise web.HTTPForbidden(text="this needs the token: open the address that the console printed")
