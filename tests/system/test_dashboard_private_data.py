"""Finding and erasing a customer's events, bodies that are not kept, encryption, and what guards a route."""

import re

from dashboard_rig import KEY, READ_TOKEN, Dashboard
from playwright.sync_api import expect
from service import Service

from harness import eventually

pytest_plugins = ["dashboard_rig"]

NEW_KEY = "Hx4dHBsaGRgXFhUUExIREA8ODQwLCgkIBwYFBAMCAQA="


def filter_where(dashboard: Dashboard, expression: str) -> None:
    dashboard.page.get_by_label("Where").fill(expression)
    dashboard.page.keyboard.press("Enter")


def restart_with_keys(dashboard: Dashboard, *keys: str) -> None:
    dashboard.gateway.stop()
    dashboard.configure(f"[journal]\nencryption_key = {list(keys)}")
    dashboard.gateway.start()


def test_a_customers_events_are_found_by_an_expression_counted_and_erased(dashboard: Dashboard) -> None:
    dashboard.send(b'{"customer": "<b>ada</b>", "order": 1}')
    dashboard.send(b'{"customer": "<b>ada</b>", "order": 2}')
    kept = dashboard.send(b'{"customer": "bob"}')
    dashboard.sign_in("/events")
    expect(dashboard.rows).to_have_count(3)
    expect(dashboard.button("Erase all…")).to_have_count(0)

    filter_where(dashboard, '.customer == "<b>ada</b>"')
    expect(dashboard.rows).to_have_count(2)
    expect(dashboard.button("Erase all…")).not_to_have_class(re.compile("primary"))
    dashboard.button("Erase all…").click()
    expect(dashboard.dialog).to_contain_text('2 eventswhere .customer == "<b>ada</b>"')
    expect(dashboard.button("Close")).to_be_focused()
    uncounted = dashboard.send(b'{"customer": "<b>ada</b>", "order": 3}')
    dashboard.confirm("Erase 2 events")

    expect(dashboard.title).to_have_text("Bulk erasedone")
    expect(dashboard.region("Job")).to_contain_text("Erased2")
    expect(dashboard.region("Job")).not_to_contain_text("ada<")
    assert [event["id"] for event in dashboard.events()] == [uncounted, kept]


def test_a_bad_expression_shows_the_gateways_message_and_erases_nothing(dashboard: Dashboard) -> None:
    dashboard.send()
    message = dashboard.gateway.api("GET", "events?where=.a%20%3D%3D").json()["detail"]
    dashboard.sign_in("/events")
    filter_where(dashboard, ".a ==")
    expect(dashboard.page.get_by_role("alert")).to_have_text(message)
    expect(dashboard.page.get_by_label("Where")).to_have_value(".a ==")
    dashboard.button("Erase all…").click()
    expect(dashboard.dialog.get_by_role("alert")).to_have_text(message)
    expect(dashboard.button("Erase")).to_be_disabled()


def test_a_read_only_token_is_not_offered_to_erase(dashboard: Dashboard) -> None:
    dashboard.send()
    dashboard.sign_in("/events?route=github", READ_TOKEN)
    expect(dashboard.rows).to_have_count(1)
    expect(dashboard.button("Erase all…")).to_have_count(0)


def test_a_body_that_is_no_longer_kept_is_neither_fetched_nor_offered_for_replay(dashboard: Dashboard) -> None:
    dashboard.reconfigure("""
        [routes.private]
        provider = 'none'
        keep_body = 'until_delivered'
        to = [{ upstream = 'ci', path = '/people', transform = '.person' }]
    """)
    dashboard.gateway.api("POST", "upstreams/ci/pause")
    event_id = dashboard.post("/hooks/private", b'{"person": {"name": "Ada"}}', {}, "pending")
    dashboard.sign_in(f"/events/{event_id}")
    expect(dashboard.region("Body")).to_contain_text("Ada")
    dashboard.button("Resume").click()
    expect(dashboard.region("Body")).to_contain_text("The body is no longer kept")

    asked: list[str] = []
    dashboard.page.on("request", lambda request: asked.append(request.url))
    dashboard.page.reload()
    expect(dashboard.region("Body")).to_contain_text("The body is no longer kept")
    expect(dashboard.main.get_by_role("button")).to_have_text(["Erase…"])
    assert not [url for url in asked if f"{event_id}/body" in url]

    dashboard.link("private").click()
    expect(dashboard.main).to_contain_text(re.compile("Bodies are keptuntil delivered.*ci at /people"))


def test_a_route_and_its_events_show_which_secret_is_in_use(dashboard: Dashboard) -> None:
    dashboard.sign_in("/routes/github")
    expect(dashboard.main).to_contain_text(re.compile(r"Secrets#1 \w+ no use recorded"))
    event_id = dashboard.send()
    fingerprint = dashboard.gateway.get(f"events/{event_id}")["secret"]["fingerprint"]
    expect(dashboard.main).to_contain_text(f"#1 {fingerprint} last used")
    dashboard.visit(f"/events/{event_id}")
    expect(dashboard.main).to_contain_text(f"Matched secret#1 {fingerprint}")
    dashboard.reconfigure(secret="rotated")
    expect(dashboard.main).to_contain_text(f"Matched secret{fingerprint} not in today's list")


def test_the_overview_and_the_jobs_follow_the_journals_encryption(dashboard: Dashboard) -> None:
    for number in range(3):
        dashboard.send(b"%d" % number)
    dashboard.sign_in()
    footer = dashboard.page.locator("footer")
    expect(footer).to_contain_text("not encrypted")

    restart_with_keys(dashboard, KEY)
    key = dashboard.gateway.get("status")["journal"]["encryption"]["key"]
    expect(footer).to_contain_text(f"encrypted with the key {key}; older records may be unencrypted")

    slow = dashboard.gateway.api("POST", "replays", {"action": "encrypt", "rate": "1/h"}).json()["id"]
    restart_with_keys(dashboard, NEW_KEY, KEY)
    expect(footer).to_contain_text(f"need the old key {key}")
    problem = eventually("the job gives up", lambda: dashboard.gateway.get(f"replays/{slow}")["problem"])
    dashboard.link("Jobs").click()
    expect(dashboard.page.locator("tbody tr")).to_contain_text(f"the whole journal{problem}", ignore_case=True)
    dashboard.link("Encrypt").click()
    expect(dashboard.page.get_by_role("alert")).to_have_text(problem, ignore_case=True)
    expect(dashboard.title.locator(".badge.is-dead")).to_contain_text("with a problem")

    dashboard.visit(f"/jobs/{dashboard.gateway.api('POST', 'replays', {'action': 'encrypt'}).json()['id']}")
    expect(dashboard.title).to_have_text("Bulk encryptdone")
    expect(dashboard.region("Job")).to_contain_text("Encrypted3")
    dashboard.link("Overview").click()
    expect(footer).to_have_text(re.compile(r"encrypted with the key \w+$"))


def test_an_address_list_needs_attention_until_it_is_fetched_and_when_it_fails(dashboard: Dashboard) -> None:
    with Service(status=500) as publisher:
        publisher.reply = b'{"hooks": ["127.0.0.0/8"]}'
        dashboard.reconfigure(f"""
            [routes.guarded]
            provider = 'none'
            allow_ips = {{ url = '{publisher.url}/meta', select = '.hooks[]', refresh = '1s' }}
            to = ['ci']
        """)
        dashboard.sign_in()
        concerns = dashboard.region("Needs attention")
        expect(concerns).to_contain_text(re.compile(f"{publisher.url}.* has never been fetched.*500"))
        publisher.status = 200
        expect(dashboard.main).to_contain_text("Nothing needs attention")
        publisher.status = 503
        expect(concerns).to_contain_text(re.compile("cannot be refreshed.*stays in force.*503"))
