from playwright.sync_api import expect


def test_every_route_and_field_of_the_spec_is_shown(page, server):
    spec = server.http.get("/openapi.json").json()
    page.goto(f"{server.url}/docs")
    expect(page.get_by_role("heading", name="API reference")).to_be_visible()
    entries = dict(
        page.locator(".entry").evaluate_all("all => all.map(e => [e.id, e.textContent])")
    )

    for path, methods in spec["paths"].items():
        for method, operation in methods.items():
            parameters = [parameter["name"] for parameter in operation.get("parameters", [])]
            bodies = operation.get("requestBody", {}).get("content", {})
            for text in (method.upper() + path, *parameters, *bodies, *operation["responses"]):
                assert text in entries[operation["operationId"]]
    for name, schema in spec["components"]["schemas"].items():
        for field, details in schema.get("properties", {}).items():
            for text in (field, details.get("description", "").replace("`", "")):
                assert text in entries[f"schema-{name}"]

    targets = page.locator("a[href^='#']").evaluate_all("all => all.map(a => a.hash.slice(1))")
    assert set(targets) <= set(page.locator("[id]").evaluate_all("all => all.map(e => e.id)"))


def test_a_link_opens_at_its_route_whose_errors_unfold(page, server):
    page.goto(f"{server.url}/docs#send_transitions")
    entry = page.locator("#send_transitions")
    expect(entry).to_be_in_viewport()
    expect(entry).to_contain_text(f"curl -X POST {server.url}/v1/sessions/demo/transitions")
    entry.get_by_text("Errors:").click()
    expect(entry.get_by_text("idempotency_key_reused")).to_be_visible()
