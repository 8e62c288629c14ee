"""Working through a list of events: previews, selections, bookmarks and commands to copy."""

import re

from dashboard_rig import Dashboard
from playwright.sync_api import expect

from harness import eventually

pytest_plugins = ["dashboard_rig"]


def test_the_list_shows_the_last_answer_and_previews_events_beside_it(dashboard: Dashboard) -> None:
    page = dashboard.page
    dashboard.send(b'"<b>first</b>"')
    dashboard.service.status = 502
    dashboard.send(b'"second"', until="dead")
    dashboard.service.hangs_up_on = b'"third"'
    dashboard.send(b'"third"', until=None)
    error = eventually("it fails", lambda: dashboard.events()[0]["last_attempt"])["error"]
    dashboard.sign_in("/events")
    expect(dashboard.rows.locator("[data-title=Answer]")).to_have_text(["", "502", "200"])
    expect(dashboard.rows.first).to_contain_text(error)
    expect(dashboard.button("Replay all…")).not_to_have_class(re.compile("primary"))

    preview = page.get_by_role("complementary", name="Preview")
    page.keyboard.type("jp")
    expect(preview).to_contain_text("third")
    page.keyboard.press("j")
    expect(preview).to_contain_text(re.compile("answered 502.*second"))
    dashboard.rows.last.click()
    expect(preview).to_contain_text("<b>first</b>")
    page.reload()
    expect(preview).to_contain_text("<b>first</b>")
    expect(dashboard.rows).to_have_count(3)
    dashboard.button("Close preview").click()
    expect(preview).to_be_hidden()
    expect(dashboard.rows.last.get_by_role("button", name="Preview")).to_be_focused()


def test_selected_events_are_cancelled_replayed_and_erased(dashboard: Dashboard) -> None:
    gateway = dashboard.gateway
    gateway.api("POST", "upstreams/ci/pause")
    kept, *_ = [dashboard.post("/hooks/both", b"%d" % number, {}, "pending") for number in range(3)]
    eventually("spare has them", lambda: len(dashboard.events("upstream=spare&status=delivered")) == 3)
    dashboard.sign_in("/events?live=1")

    def select_the_two_newest() -> None:
        dashboard.page.get_by_label("Select all on this page").check()
        dashboard.rows.last.get_by_role("checkbox").uncheck()
        dashboard.refresh()
        expect(dashboard.page.get_by_role("group", name="Selected events")).to_contain_text("2 selected")

    select_the_two_newest()
    dashboard.button("Stop retrying…").click()
    dashboard.confirm("Stop retrying 2 events")
    expect(dashboard.rows.locator(".badge")).to_have_text(["dead", "dead", "pending"])

    select_the_two_newest()
    dashboard.button("Replay…").click()
    expect(dashboard.dialog).to_contain_text("ci gets 2 events")
    expect(dashboard.dialog).not_to_contain_text("spare")
    dashboard.confirm("Replay 2 events")
    gateway.api("POST", "upstreams/ci/resume")
    eventually("all are delivered", lambda: len(dashboard.events("status=delivered")) == 3)
    assert [request.path for request in dashboard.service.received] == ["/spare"] * 3 + ["/ci"] * 3

    select_the_two_newest()
    dashboard.button("Erase…").click()
    expect(dashboard.button("Close")).to_be_focused()
    dashboard.confirm("Erase 2 events")
    assert [event["id"] for event in dashboard.events()] == [kept]


def test_a_replay_says_who_gets_it_and_which_events_could_not_go(dashboard: Dashboard) -> None:
    dashboard.post("/hooks/github", b"{}", {}, "rejected")
    dashboard.sign_in(f"/events/{dashboard.post('/hooks/both', b'{}', {})}")
    dashboard.button("Replay").click()
    expect(dashboard.dialog).to_contain_text("It goes to ci and spare")
    dashboard.confirm("Replay")
    expect(dashboard.page.get_by_role("alert")).to_have_text("Queued 2 deliveries to ci and spare.")

    dashboard.visit("/events")
    dashboard.page.get_by_label("Select all on this page").check()
    dashboard.button("Replay…").click()
    dashboard.button("Replay 2 events").click()
    expect(dashboard.page.get_by_role("dialog", name="Replayed 1 of 2 events")).to_contain_text("is missing")
    expect(dashboard.rows.locator(":checked")).to_have_count(1)


def test_a_replay_that_leaves_an_upstream_out_says_why(dashboard: Dashboard) -> None:
    route = "[routes.part]\nprovider = 'none'\nto = ['ci', {{ upstream = 'spare', transform = '{}' }}]"
    dashboard.reconfigure(route.format("true"))
    event_id = dashboard.post("/hooks/part", b"{}", {})
    dashboard.reconfigure(route.format('error("boom")'))
    dashboard.sign_in(f"/events/{event_id}")
    dashboard.button("Replay").click()
    dashboard.confirm("Replay")
    expect(dashboard.page.get_by_role("alert")).to_contain_text(re.compile("to ci, but .*spare.*boom"))


def test_copy_as_curl_warns_of_a_timed_signature_and_offers_a_fresh_one(dashboard: Dashboard) -> None:
    dashboard.reconfigure("[routes.stripe]\nprovider = 'stripe'\nsecret = 'whsec_the-routes-secret'\nto = ['ci']")
    dashboard.sign_in(f"/events/{dashboard.send()}")
    dashboard.button("Copy as curl").click()
    expect(dashboard.page.get_by_label("Command")).to_be_visible()
    expect(dashboard.dialog).not_to_contain_text("covers the time")
    dashboard.confirm("Close")

    event_id = dashboard.gateway.api("POST", "routes/stripe/test").json()["id"]
    dashboard.visit(f"/events/{event_id}")
    expect(dashboard.title).to_contain_text("invoice.paid")
    dashboard.button("Copy as curl").click()
    expect(dashboard.dialog).to_contain_text("The signature covers the time of sending")
    dashboard.button("Listen command").click()
    expect(dashboard.dialog.last.get_by_label("Command")).to_have_value(re.compile(f"listen --event {event_id} "))


def test_an_event_is_bookmarked_replayed_forwarded_and_let_go(dashboard: Dashboard) -> None:
    dashboard.gateway.api("PUT", "bookmarks/case10", {"event_id": dashboard.send(b"10")})
    dashboard.sign_in(f"/events/{dashboard.send(b'2')}")
    dashboard.button("Bookmark…").click()
    dashboard.page.get_by_label("Name").fill("case10")
    dashboard.button("Keep").click()
    expect(dashboard.dialog.get_by_role("alert")).to_be_visible()
    dashboard.page.get_by_label("Name").fill("case2")
    dashboard.confirm("Keep")
    dashboard.link("@case2").click()
    names = dashboard.region("Bookmarks").locator("td.lead")
    expect(names).to_have_text(["@case2", "@case10"])

    dashboard.button("Replay…").first.click()
    expect(dashboard.dialog).to_contain_text("It goes to ci")
    dashboard.confirm("Replay")
    eventually("it arrives again", lambda: len(dashboard.service.received) == 3)

    dashboard.button("Listen command").first.click()
    dashboard.page.get_by_label("Forward to").fill(f"{dashboard.service.url}/local")
    dashboard.confirm("Copy")
    command = dashboard.clipboard()
    assert command == f"postern listen --event @case2 --forward-to {dashboard.service.url}/local"
    dashboard.gateway.run(*command.split()[1:])
    sent = [(request.path, request.body) for request in dashboard.service.received[2:]]
    assert sent == [("/ci", b"2"), ("/local", b"2")]

    dashboard.button("Remove…").first.click()
    dashboard.confirm("Remove")
    expect(names).to_have_text(["@case10"])
