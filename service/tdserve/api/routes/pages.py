"""The dashboard and the API reference. Their files hold no data, so they need no key."""

from pathlib import Path, PurePosixPath

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.staticfiles import StaticFiles

import tdserve

router = APIRouter(include_in_schema=False)

_FILES = StaticFiles(directory=Path(tdserve.__file__).with_name("dashboard"))
# The system's own table differs between machines, and a browser refuses a mislabelled module.
_ASSET_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
    ".woff2": "font/woff2",
}
_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "font", "connect")),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With these two, the browser refuses to turn any string into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Cache-Control": "no-cache",  # Revalidate, so that an upgrade never mixes old and new modules.
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Frame-Options": "DENY",
}


@router.get("/")
async def show_dashboard(request: Request) -> Response:
    return await _serve(request, "index.html", "text/html; charset=utf-8")


@router.get("/docs")
async def show_reference(request: Request) -> Response:
    return await _serve(request, "reference.html", "text/html; charset=utf-8")


@router.get("/static/{path:path}")
async def get_asset(request: Request, path: str) -> Response:
    if (media_type := _ASSET_TYPES.get(PurePosixPath(path).suffix)) is None:
        raise HTTPException(404)
    return await _serve(request, path, media_type)


async def _serve(request: Request, path: str, media_type: str) -> Response:
    response = await _FILES.get_response(path, request.scope)
    response.headers.update({**_HEADERS, "Content-Type": media_type})
    return response
