"""The dashboard with 1,000 routes, as many upstreams, and many tenants."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from dashboard_rig import KEY, Dashboard
from playwright.sync_api import expect

from harness import eventually
from harness.gateway import free_port

pytest_plugins = ["dashboard_rig"]

ROUTES, TENANTS = 1000, 1000


@pytest.fixture
def more_config() -> str:
    """Nothing listens on the upstreams' port."""
    port = free_port()
    pairs = (
        f"""
        [routes.route{number}]
        provider = 'github'
        secret = 'the-secret-of-a-route'
        to = ['service{number}']
        [upstreams.service{number}]
        url = 'http://127.0.0.1:{port}/{number}'
        """
        for number in range(1, ROUTES + 1)
    )
    return f"""
        [journal]
        encryption_key = '{KEY}'
        [routes.shops]
        provider = 'github'
        path = '/shops/{{tenant}}'
        tenants = true
        to = ['ci']
        {"".join(pairs)}
    """


def test_an_outage_stays_in_view_and_any_route_or_tenant_can_be_found(dashboard: Dashboard) -> None:
    gateway, page = dashboard.gateway, dashboard.page
    with ThreadPoolExecutor(16) as pool:
        for number in range(1, 301):
            pool.submit(gateway.post, f"/hooks/route{number}", b"{}", {})
        for number in range(TENANTS):
            pool.submit(gateway.api, "PUT", f"routes/shops/tenants/shop-{number:04}", {"secrets": ["a-shops-secret"]})
    for number in range(990, 998):
        assert gateway.api("POST", f"routes/route{number}/test").status == 200
    eventually("they are down", lambda: sum(it["health"] == "down" for it in gateway.get("upstreams")["items"]) == 8)
    assert gateway.post("/wp-login.php", b"{}", {}).status == 404
    asked: set[str] = set()
    page.on("request", lambda request: asked.add(request.url))
    dashboard.sign_in()

    concerns = dashboard.region("Needs attention").get_by_role("listitem")
    expect(concerns.first).to_contain_text("service990 has 1 waiting")
    expect(concerns.nth(3)).to_contain_text("5 more upstreams are down")
    expect(concerns.nth(4)).to_contain_text("300 routes rejected their latest request")
    expect(concerns.last).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollHeight") < 2000
    assert len([url for url in asked if "/api/" in url]) == 4

    routes = dashboard.region("Routes")
    names = routes.locator("td.lead")
    expect(names).to_have_text([f"route{number}" for number in [*range(990, 998), 1, 2]])
    expect(dashboard.region("Upstreams").locator("td.lead").first).to_have_text("service990")
    routes.get_by_label("Filter routes").fill("route2")
    routes.get_by_role("button", name="Route", exact=True).click()
    expect(routes.get_by_role("columnheader", name="Route")).to_have_attribute("aria-sort", "ascending")
    expect(names).to_have_text(["route2", *(f"route{number}" for number in range(20, 29))])
    routes.get_by_role("button", name="Next").click()
    second_page = ["route29", *(f"route{number}" for number in range(200, 209))]
    expect(names).to_have_text(second_page)
    expect(routes.get_by_role("status")).to_have_text("11–20 of 111")  # noqa: RUF001

    concerns.nth(3).locator("summary").click()
    routes.get_by_label("Filter routes").focus()
    gateway.post("/hooks/route29", b"{}", {})
    dashboard.refresh()
    expect(routes.locator("[data-title=Rejected]").first).to_have_text("2")
    expect(names).to_have_text(second_page)
    expect(routes.get_by_label("Filter routes")).to_be_focused()
    expect(page.get_by_role("link", name="service997 has 1 waiting")).to_be_visible()
    dashboard.link("6h").click()
    expect(page).to_have_url(re.compile("range=6h"))
    page.reload()
    expect(names).to_have_text(second_page)

    dashboard.link("All routes").click()
    expect(names).to_have_count(50)
    routes.get_by_label("Filter routes").fill("shops")
    dashboard.link("shops").click()
    dashboard.link(f"{TENANTS:,} tenants").click()
    page.get_by_label("Name starts with").fill("shop-099")
    page.keyboard.press("Enter")
    expect(dashboard.region("Tenants").locator("td.lead")).to_have_count(10)
