"""From a missing webhook to its cause and a replay."""

import re

from dashboard_rig import Dashboard, config
from playwright.sync_api import expect

from harness import eventually, github_headers

pytest_plugins = ["dashboard_rig"]


def send_with_another_secret(dashboard: Dashboard) -> str:
    return dashboard.post("/hooks/github", b"{}", github_headers("1", b"{}", secret="rotated"), "rejected")


def test_a_dead_event_is_three_clicks_from_its_cause_and_its_replay(dashboard: Dashboard) -> None:
    dashboard.service.status, dashboard.service.reply = 500, b"the orders table is locked"
    dashboard.send(b'{"order": 42}', until="dead")
    dashboard.service.status = 200
    dashboard.sign_in()

    dashboard.link("1 delivery to ci will not be retried").click()
    dashboard.rows.click()
    expect(dashboard.region("Diagnosis")).to_contain_text("the upstream answered 500")
    attempts = dashboard.region("Deliveries").locator("tbody tr")
    expect(attempts).to_have_text([re.compile(r"1 initial.*500<?[\d.]+ m?sthe orders table is locked")])
    dashboard.button("Replay").click()

    expect(dashboard.title).to_contain_text("delivered")
    expect(attempts.first).to_contain_text("2 replay")
    assert [request.body for request in dashboard.service.received] == [b'{"order": 42}'] * 2


def test_a_rejected_event_says_what_to_do_and_goes_through_once_that_is_done(dashboard: Dashboard) -> None:
    send_with_another_secret(dashboard)
    dashboard.sign_in()
    expect(dashboard.region("Routes")).to_contain_text("rejecting")
    expect(dashboard.region("Needs attention")).to_contain_text("does not match")
    dashboard.link("1 request to github failed the route's checks").click()
    dashboard.rows.click()
    expect(dashboard.region("Diagnosis")).to_contain_text(re.compile("does not match.*Compare the route's secret"))

    dashboard.gateway.configure(config(dashboard.service, "rotated"))
    assert dashboard.gateway.api("POST", "reload").status == 200
    dashboard.button("Replay").click()
    expect(dashboard.title).to_contain_text("delivered")
    assert dashboard.service.received[0].headers["postern-verified"] == "true"


def test_forcing_takes_a_second_decision_and_is_on_the_record(dashboard: Dashboard) -> None:
    event_id = send_with_another_secret(dashboard)
    dashboard.sign_in(f"/events/{event_id}")
    dashboard.button("Replay").click()
    expect(dashboard.page.get_by_role("dialog")).to_contain_text("Anyone could have sent it")
    expect(dashboard.button("Close")).to_be_focused()
    assert dashboard.events()[0]["status"] == "rejected"

    dashboard.confirm("Force it through")
    expect(dashboard.title).to_contain_text("delivered")
    assert dashboard.service.received[0].headers["postern-verified"] == "false"
    dashboard.link("Audit").click()
    expect(dashboard.page.get_by_role("row").filter(has=dashboard.link(event_id))).to_contain_text("force")


def test_a_pause_is_named_as_the_cause_and_can_be_lifted_from_the_event(dashboard: Dashboard) -> None:
    dashboard.sign_in()
    row = dashboard.region("Upstreams").get_by_role("row").filter(has=dashboard.link("ci"))
    row.get_by_role("button", name="Pause").click()
    expect(row).to_contain_text("paused")
    dashboard.send(until="pending")
    expect(row.locator("[data-title=Backlog]")).to_have_text("1")
    expect(row.locator("[data-title='Oldest waiting']")).to_have_text(re.compile(r"\d+ (s|min)"))

    row.get_by_role("link", name="1").click()
    dashboard.rows.click()
    expect(dashboard.region("Diagnosis")).to_contain_text("The upstream is paused")
    assert dashboard.service.received == []
    dashboard.button("Resume").click()
    expect(dashboard.title).to_contain_text("delivered")


def test_an_event_can_be_stopped_sent_elsewhere_and_erased(dashboard: Dashboard) -> None:
    dashboard.gateway.api("POST", "upstreams/ci/pause")
    dashboard.sign_in(f"/events/{dashboard.send(until='pending')}")
    dashboard.button("Stop retrying…").click()
    dashboard.confirm("Stop retrying")
    expect(dashboard.title).to_contain_text("dead")

    dashboard.button("Replay to…").click()
    dashboard.page.get_by_label("Send to").select_option("spare")
    dashboard.confirm("Replay")
    assert [request.path for request in eventually("it arrives", lambda: dashboard.service.received)] == ["/spare"]

    dashboard.button("Erase…").click()
    dashboard.confirm("Erase")
    expect(dashboard.region("Events")).to_contain_text("No events yet")


def test_a_replay_spares_the_upstream_that_already_has_the_event(dashboard: Dashboard) -> None:
    dashboard.gateway.api("POST", "upstreams/ci/pause")
    event_id = dashboard.post("/hooks/both", b"{}", {}, "pending")
    eventually("spare has it", lambda: dashboard.events("upstream=spare&status=delivered"))
    dashboard.gateway.api("POST", f"events/{event_id}/cancel")
    dashboard.gateway.api("POST", "upstreams/ci/resume")
    dashboard.sign_in(f"/events/{event_id}")
    dashboard.button("Replay").click()
    dashboard.confirm("Replay")
    expect(dashboard.title).to_contain_text("delivered")
    assert [request.path for request in dashboard.service.received] == ["/spare", "/ci"]


def test_a_duplicate_leads_to_its_original(dashboard: Dashboard) -> None:
    headers = github_headers("same", b"{}")
    original = dashboard.post("/hooks/github", b"{}", headers)
    dashboard.sign_in(f"/events/{dashboard.post('/hooks/github', b'{}', headers, 'duplicate')}")
    dashboard.link("Open the original").click()
    expect(dashboard.page).to_have_url(re.compile(original))


def test_a_test_event_reaches_the_upstream_and_is_shown(dashboard: Dashboard) -> None:
    dashboard.sign_in("/routes/github")
    dashboard.button("Send test").click()
    dashboard.page.get_by_label("Body").fill('{"zen": "hello"}')
    dashboard.confirm("Send")
    expect(dashboard.title).to_contain_text("delivered")
    assert [request.body for request in dashboard.service.received] == [b'{"zen": "hello"}']


def test_the_charts_count_the_events_and_a_bar_leads_to_its_own(dashboard: Dashboard) -> None:
    dashboard.send(b"1")
    dashboard.send(b"2")
    send_with_another_secret(dashboard)
    dashboard.sign_in()
    expect(dashboard.region("Traffic").get_by_role("img")).to_have_accessible_name(re.compile("^2 delivered, 0 pend"))
    expect(dashboard.region("Failures").get_by_role("img")).to_have_accessible_name("0 dead, 1 rejected")
    dashboard.region("Failures").locator("rect.is-rejected").click()
    expect(dashboard.rows).to_have_text([re.compile("rejected")])


def test_filters_and_pages_are_held_in_the_address(dashboard: Dashboard) -> None:
    page = dashboard.page
    for number in range(53):
        dashboard.send(b'"a&b #%d"' % number, "issues" if number else "first", until=None)
    dashboard.post("/hooks/open", b"a&b #", {})
    dashboard.sign_in("/events")
    page.get_by_label("Text").fill("a&b #")
    page.get_by_role("combobox", name="Route").select_option("github")
    expect(page).to_have_url(re.compile(r"q=a%26b\+%23&route=github$"))
    expect(dashboard.rows).to_have_count(50)
    dashboard.link("Older").click()
    page.reload()
    expect(dashboard.rows).to_have_count(3)
    expect(page.get_by_label("Text")).to_have_value("a&b #")

    page.get_by_label("Type").fill("first")
    page.keyboard.press("Enter")
    expect(dashboard.rows).to_have_count(1)
    expect(page.get_by_label("Type")).to_be_focused()
    page.go_back()
    expect(dashboard.rows).to_have_count(3)


def test_a_search_goes_on_past_a_page_that_found_nothing(dashboard: Dashboard) -> None:
    dashboard.send(b"needle")
    newer = dashboard.send(b"hay")
    # Stands in for a journal so large that the first step of a search runs out of time.
    dashboard.page.route("**/api/v1/events?*", lambda route: route.fulfill(json={"items": [], "next": newer}), times=1)
    with dashboard.page.expect_request(re.compile(f"cursor={newer}")):
        dashboard.sign_in("/events?q=needle")
    expect(dashboard.rows).to_have_count(1)


def test_a_bulk_replay_sends_only_what_it_counted_first(dashboard: Dashboard) -> None:
    dashboard.send(b"delivered")
    dashboard.service.status = 500
    dashboard.send(b"a", until="dead")
    dashboard.send(b"b", until="dead")
    dashboard.sign_in("/upstreams/ci?status=dead")
    dashboard.button("Replay all…").click()
    expect(dashboard.button("Replay 2 events")).to_be_enabled()
    assert dashboard.gateway.get("replays")["items"] == []
    late = dashboard.send(b"late", until="dead")

    dashboard.service.status = 200
    dashboard.confirm("Replay 2 events")
    expect(dashboard.title).to_contain_text("done")
    expect(dashboard.region("Job")).to_contain_text("2 of 2")
    eventually("both are delivered", lambda: len(dashboard.events("status=delivered")) == 3)
    assert [event["id"] for event in dashboard.events("status=dead")] == [late]


def test_a_running_job_shows_its_progress_and_can_be_stopped(dashboard: Dashboard) -> None:
    for number in range(200):
        dashboard.gateway.post("/hooks/open", b"%d" % number, {})
    dashboard.sign_in("/events")
    dashboard.button("Replay all…").click()
    dashboard.page.get_by_label("Events a second").fill("1")
    dashboard.confirm("Replay 200 events")
    expect(dashboard.region("Job")).to_contain_text(re.compile(r"[1-9]\d* of 200"))
    dashboard.link("Jobs").click()
    expect(dashboard.title).to_have_text("Jobs")
    dashboard.button("Stop job").click()
    expect(dashboard.page.get_by_role("cell", name="cancelled")).to_be_visible()
    assert dashboard.gateway.get("replays")["items"][0]["processed"] < 200


def test_a_backlog_can_be_moved_to_another_upstream(dashboard: Dashboard) -> None:
    dashboard.gateway.api("POST", "upstreams/ci/pause")
    dashboard.send(until="pending")
    dashboard.sign_in("/upstreams/ci")
    dashboard.button("Replay all…").click()
    dashboard.page.get_by_label("Action").select_option("move")
    dashboard.page.get_by_label("Send to").select_option("spare")
    dashboard.confirm("Move 1 event")
    assert [request.path for request in eventually("it arrives", lambda: dashboard.service.received)] == ["/spare"]
    assert dashboard.events("upstream=ci&status=pending") == []


def test_requests_that_were_never_stored_are_named_with_the_key_to_change(dashboard: Dashboard) -> None:
    assert dashboard.gateway.post("/hooks/github", b"", {"Content-Length": str(1 << 30)}).status == 413
    for _ in range(2):
        assert dashboard.gateway.post("/hooks/githb", b"{}", {}).status == 404
    too_large = re.compile("1 request to github turned away as too large.*Raise max_body")
    unrouted = re.compile("2 requests to a path that is no route's.*the route's path")
    wrong_path = re.compile("2 requests to /hooks/githb.*The nearest route is github")

    dashboard.sign_in()
    expect(dashboard.region("Needs attention").get_by_role("listitem")).to_have_text([too_large, wrong_path])
    dashboard.visit("/events?q=absent")
    expect(dashboard.region("Events")).to_contain_text(too_large)
    dashboard.visit("/events?route=open")
    expect(dashboard.region("Events").filter(has_text=unrouted, has_not_text="too large")).to_be_visible()


def test_an_upstream_that_nobody_pulls_needs_attention_until_its_consumer_is_listed(dashboard: Dashboard) -> None:
    token = "the-workers-token-0123456789"
    pulled = f"[upstreams.worker]\nurl = 'pull:'\ntoken = '{token}'\nquiet_after = '1ms'\n"
    route = "[routes.pulled]\nprovider = 'none'\nto = ['worker', { upstream = 'ci', respond.within = '2s' }]\n"
    dashboard.gateway.configure(config(dashboard.service) + pulled + route)
    assert dashboard.gateway.api("POST", "reload").status == 200
    dashboard.post("/hooks/pulled", b"{}", {}, "pending")
    dashboard.sign_in()
    expect(dashboard.region("Needs attention")).to_contain_text("no consumer is pulling from it")
    dashboard.page.get_by_role("link", name="worker has 1 waiting").click()
    expect(dashboard.region("Consumers")).to_contain_text("No consumer has pulled")

    headers = {"Authorization": f"Bearer {token}", "Postern-Consumer": "<b>box</b>"}
    assert dashboard.gateway.post("/_postern/v1/pull/worker", b'{"lease": "1h"}', headers).json()["items"]
    expect(dashboard.region("Consumers").locator("tbody td").first).to_have_text("<b>box</b>")
    expect(dashboard.title).to_contain_text("ok")
    dashboard.visit("/routes/pulled")
    expect(dashboard.page.get_by_text("the sender gets its reply")).to_be_visible()
