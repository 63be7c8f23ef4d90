"""How the files are served. These tests need no browser."""

import pytest

from tests.support.requests import problem


@pytest.mark.parametrize("path", ["/", "/docs", "/static/icon.svg"])
def test_pages_allow_nothing_inline_foreign_or_framed(http, path):
    reply = http.get(path).raise_for_status()
    policy = dict(
        part.split(" ", 1) for part in reply.headers["content-security-policy"].split("; ")
    )
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert policy.pop("require-trusted-types-for") == "'script'"
    assert set(policy.values()) == {"'none'", "'self'"}


def test_pages_are_not_in_the_api_spec(http):
    paths = http.get("/openapi.json").json()["paths"]
    assert [path for path in paths if path in ("/", "/docs") or "static" in path] == []


def test_a_file_is_revalidated_and_not_sent_twice(http):
    first = http.get("/static/scripts/main.js")
    assert first.headers["content-type"] == "text/javascript; charset=utf-8"
    assert first.headers["cache-control"] == "no-cache"
    again = http.get(first.url, headers={"If-None-Match": first.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")
    assert http.head("/").status_code == 200


@pytest.mark.parametrize(
    "path",
    [
        "",
        "scripts",
        "missing.js",
        "index.html",
        "icon.svg/below.js",
        "%00.js",
        "%ff.js",
        pytest.param("x" * 5000 + ".js", id="long"),
        "..%2fapi%2fapp.py",
    ],
)
def test_what_is_not_an_asset_is_not_found(http, path):
    problem(http.get(f"/static/{path}"), 404, "not_found")


def test_a_script_outside_the_folder_is_not_found(http, tmp_path):
    outside = tmp_path / "outside.js"
    outside.write_text("// Not the dashboard's.")
    for prefix in ("", "..%2f" * 30):
        problem(http.get(f"/static/{prefix}{outside}"), 404, "not_found")


def test_pages_take_no_writes(http):
    problem(http.post("/"), 405, "method_not_allowed")
