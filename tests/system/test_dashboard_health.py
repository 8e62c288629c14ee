"""The pages of routes, upstreams and jobs: what is green, the charts, and the settings."""

import re

from broker_rig import Brokers, new_name
from dashboard_rig import Dashboard
from playwright.sync_api import Locator, expect
from service import Service

from harness import eventually, github_headers

pytest_plugins = ["dashboard_rig"]


def chart(dashboard: Dashboard, title: str) -> Locator:
    return dashboard.region(title).get_by_role("img")


def test_a_route_is_green_only_once_its_upstream_takes_its_events(dashboard: Dashboard) -> None:
    dashboard.reconfigure("[routes.shop]\nprovider = 'none'\nto = ['spare']")
    dashboard.service.status = 500
    dashboard.post("/hooks/shop", b"{}", {}, "pending")
    dashboard.sign_in("/routes/shop")
    badge, green = dashboard.title.locator(".badge"), dashboard.main.locator(".is-ok")
    expect(badge).to_have_text("upstream failing")
    expect(green).to_have_count(0)
    dashboard.gateway.api("POST", "upstreams/spare/pause")
    dashboard.refresh()
    expect(badge).to_have_text("upstream paused")
    expect(dashboard.link("The upstream spare is paused")).to_be_visible()
    expect(green).to_have_count(0)

    dashboard.service.status = 200
    dashboard.gateway.api("POST", "upstreams/spare/resume")
    dashboard.post("/hooks/shop", b"[]", {})
    dashboard.refresh()
    expect(green).to_have_text("ok")


def test_a_replay_of_rejected_events_says_how_many_pass_and_is_not_green_if_none_do(dashboard: Dashboard) -> None:
    for number, secret in enumerate(["rotated", "forged", "forged"]):
        dashboard.post("/hooks/github", b"{}", github_headers(f"{number}", b"{}", secret=secret), "rejected")
    dashboard.sign_in("/events?status=rejected")
    dashboard.button("Replay all…").click()
    expect(dashboard.dialog).to_contain_text("0 of them would pass")
    dashboard.confirm("Replay 3 events")
    expect(dashboard.title).to_contain_text("all skipped")
    expect(dashboard.main.locator(".is-done")).to_have_count(0)

    dashboard.reconfigure(secret="rotated")
    dashboard.visit("/events?status=rejected")
    dashboard.button("Replay all…").click()
    expect(dashboard.dialog).to_contain_text("1 of them would pass")


def test_a_route_and_an_upstream_have_charts_of_rate_errors_and_latency(dashboard: Dashboard) -> None:
    dashboard.send(b"1")
    dashboard.service.status = 500
    dashboard.send(b"2", until="dead")
    dashboard.post("/hooks/github", b"{}", {}, "rejected")
    dashboard.sign_in()
    for address, rate, errors in [
        ("/routes/github", "3 requests", "1 refused"),
        ("/upstreams/ci", "2 attempts", "1 failed"),
    ]:
        dashboard.visit(address)
        expect(chart(dashboard, "Rate")).to_have_accessible_name(rate)
        expect(chart(dashboard, "Errors")).to_have_accessible_name(errors)
        expect(chart(dashboard, "Latency")).to_have_accessible_name(re.compile("latest median .*s, p95 "))
        expect(dashboard.main).to_contain_text("what this node has seen since it started")
    dashboard.link("24h").click()
    expect(dashboard.region("Rate")).to_contain_text("attempts per 15 min")


def test_a_route_shows_its_url_and_its_set_up_and_upstreams_are_told_apart(dashboard: Dashboard) -> None:
    dashboard.reconfigure(f"""
        [routes.stripe]
        provider = 'stripe'
        secret = 'whsec_the-routes-secret'
        public_url = 'https://hooks.example.com/stripe'
        to = ['one', 'two']
        [upstreams.one]
        url = '{dashboard.service.url}/chat/T0Xq81LmZp4Rw7Vb2Nc9Ks5D'
        [upstreams.two]
        url = '{dashboard.service.url}/chat/T0Hy36GfJa1Ue8Qo4Wi7Md2B'
    """)
    dashboard.sign_in("/routes/stripe")
    dashboard.button("Copy URL").click()
    expect(dashboard.page.get_by_role("alert")).to_have_text("Copied the URL.")
    assert dashboard.clipboard() == "https://hooks.example.com/stripe"
    expect(dashboard.page.get_by_text("Set up at Stripe")).to_be_visible()
    expect(dashboard.page.locator("details code", has_text="whsec_")).to_be_visible()
    expect(dashboard.main).not_to_contain_text("the listener's own address")
    dashboard.visit("/routes/github")
    expect(dashboard.main).to_contain_text("the listener's own address")

    dashboard.visit("/upstreams")
    addresses = dashboard.region("Upstreams").locator("td[data-title=Address]")
    expect(addresses).to_have_count(4)
    assert len(set(addresses.all_inner_texts())) == 4
    assert "T0Xq81" not in dashboard.page.content()


def test_a_broker_shows_its_topic_and_an_event_where_it_went_and_its_trace(
    dashboard: Dashboard, brokers: Brokers
) -> None:
    topic = new_name()
    with Service() as collector:
        dashboard.reconfigure(f"""
            [tracing]
            endpoint = '{collector.url}'
            sample = 1.0
            [routes.shop]
            provider = 'none'
            to = ['bus']
            [upstreams.bus]
            {brokers["redis"].upstream(topic)}
        """)
        event = dashboard.gateway.get(f"events/{dashboard.post('/hooks/shop', b'{}', {})}")
        dashboard.sign_in(f"/events/{event['id']}")
        expect(dashboard.main).to_contain_text(f"Trace ID{event['trace_id']}")
        reply = event["deliveries"][0]["attempts"][0]["reply"]
        expect(dashboard.region("Deliveries")).to_contain_text(re.compile(f"accepted.*{re.escape(reply)}"))
        dashboard.link("bus").click()
        expect(dashboard.main).to_contain_text(re.compile(f"BrokerRedis Streams.*Topic{topic}"))


def test_the_config_is_reloaded_or_its_errors_are_shown(dashboard: Dashboard) -> None:
    dashboard.configure("[routes.shop]\nprovider = 'none'\nto = ['nowhere']")
    dashboard.sign_in()
    dashboard.button("Reload config…").click()
    dashboard.button("Reload").click()
    expect(dashboard.page.get_by_role("dialog", name="The config has errors")).to_contain_text("nowhere")
    expect(dashboard.dialog).to_have_count(1)
    dashboard.confirm("Close")

    dashboard.configure("[routes.shop]\nprovider = 'none'\nto = ['ci']")
    dashboard.button("Reload config…").click()
    dashboard.button("Reload").click()
    eventually("it is in force", lambda: dashboard.gateway.post("/hooks/shop", b"{}", {}).status == 200)
