"""Every time on the dashboard is shown and typed in the browser's zone."""

import re
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from dashboard_rig import Dashboard
from playwright.sync_api import Locator, expect
from shifted_clock import shifted_clock

from harness import eventually

pytest_plugins = ["dashboard_rig"]


def use_zone(dashboard: Dashboard, zone: str) -> None:
    session = dashboard.page.context.new_cdp_session(dashboard.page)
    session.send("Emulation.setTimezoneOverride", {"timezoneId": zone})


def local(instant: str, zone: str) -> str:
    return f"{datetime.fromisoformat(instant).astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def set_gateway_clock(dashboard: Dashboard, instant: datetime) -> None:
    dashboard.gateway.stop()
    dashboard.gateway.start(env=shifted_clock(round(instant.timestamp() - time.time())))


def send_at(dashboard: Dashboard, *instants: str) -> None:
    """Each event's type is its instant."""
    for instant in instants:
        set_gateway_clock(dashboard, datetime.fromisoformat(instant))
        dashboard.send(kind=instant)


def field(dashboard: Dashboard, name: str) -> Locator:
    return dashboard.page.get_by_label(f"Received {name}")


def enter(dashboard: Dashboard, name: str, text: str) -> None:
    """Returns once the page is drawn afresh, so that no row of the last filter is left."""
    before = field(dashboard, name).element_handle()
    field(dashboard, name).fill(text)
    field(dashboard, name).press("Enter")
    before.wait_for_element_state("hidden")


def column(dashboard: Dashboard, title: str) -> Locator:
    return dashboard.rows.locator(f"[data-title={title}]")


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Australia/Adelaide"])
def test_a_rows_time_selects_from_that_row_on_and_replay_all_takes_just_those(dashboard: Dashboard, zone: str) -> None:
    for number in range(5):
        dashboard.send(b"%d" % number, f"type{number}")
    use_zone(dashboard, zone)
    dashboard.sign_in("/events")
    expect(dashboard.page.get_by_role("banner")).to_contain_text(f"Times in {zone}")
    times = [local(event["received_at"], zone) for event in dashboard.events()]
    expect(column(dashboard, "Received")).to_contain_text(times)
    shown = column(dashboard, "Received").nth(1).inner_text()

    enter(dashboard, "until", shown)
    expect(column(dashboard, "Type")).to_have_text(["type2", "type1", "type0"])
    enter(dashboard, "until", "")
    enter(dashboard, "since", shown)
    expect(column(dashboard, "Type")).to_have_text(["type4", "type3"])

    dashboard.service.received.clear()
    dashboard.button("Replay all…").click()
    expect(dashboard.page.get_by_role("dialog")).to_contain_text(re.compile(f"since {times[1][:16]}.*{zone}"))
    dashboard.confirm("Replay 2 events")
    expect(dashboard.title).to_contain_text("done")
    eventually("none is pending", lambda: not dashboard.events("status=pending"))
    assert sorted(request.body for request in dashboard.service.received) == [b"3", b"4"]


def test_a_date_or_a_time_of_day_is_local_unless_it_has_an_offset(dashboard: Dashboard) -> None:
    # In Tokyo: 23:30 on 9 June, and 00:30 and 10:30 on 10 June.
    instants = ["2025-06-09T14:30Z", "2025-06-09T15:30Z", "2025-06-10T01:30Z"]
    send_at(dashboard, *instants)
    use_zone(dashboard, "Asia/Tokyo")
    dashboard.sign_in("/events")
    for typed, matches, shown in [
        ("2025-06-10", 2, "2025-06-10 00:00"),
        ("2025-06-10T01:00", 1, "2025-06-10 01:00"),
        ("0:15", 2, "2025-06-10 00:15"),
        ("2025-06-09T15:00:30Z", 2, "2025-06-10 00:00:30"),
        ("2025-06-09 16:00 +02:00", 3, "2025-06-09 23:00"),
        ("2h", 1, "2h"),
        ("10h 30m ago", 2, "10h 30m ago"),
    ]:
        enter(dashboard, "since", typed)
        expect(column(dashboard, "Type")).to_have_text(instants[::-1][:matches])
        expect(field(dashboard, "since")).to_have_value(shown)


def test_a_copied_link_selects_the_same_events_in_another_zone(dashboard: Dashboard) -> None:
    send_at(dashboard, "2025-06-10T01:30Z", "2025-06-10T03:30Z")
    use_zone(dashboard, "Asia/Tokyo")
    dashboard.sign_in("/events")
    enter(dashboard, "since", "2025-06-10 12:00")
    link = dashboard.page.url.partition("#")[2]

    dashboard.page = dashboard.page.context.new_page()
    use_zone(dashboard, "America/New_York")
    dashboard.visit(link)
    expect(column(dashboard, "Type")).to_have_text(["2025-06-10T03:30Z"])
    expect(field(dashboard, "since")).to_have_value("2025-06-09 23:00")


def test_the_hour_that_occurs_twice_is_told_apart_by_its_offset(dashboard: Dashboard) -> None:
    first, second = "2025-11-02T05:30Z", "2025-11-02T06:30Z"
    send_at(dashboard, first, second)
    use_zone(dashboard, "America/New_York")
    dashboard.sign_in("/events")
    times = column(dashboard, "Received")
    expect(times).to_have_text([re.compile(rf"^2025-11-02 01:\S+ {offset}$") for offset in ["-05:00", "-04:00"]])
    for shown, selected in zip(times.all_inner_texts(), [[second], [second, first]], strict=True):
        enter(dashboard, "since", shown)
        expect(column(dashboard, "Type")).to_have_text(selected)
        # The field is read again whenever another filter changes.
        enter(dashboard, "until", "")
        expect(column(dashboard, "Type")).to_have_text(selected)


def test_a_time_is_read_with_the_offset_of_its_own_day(dashboard: Dashboard) -> None:
    use_zone(dashboard, "America/Santiago")
    dashboard.sign_in("/events")
    for typed, instant in {
        "2025-01-15 12:00": "2025-01-15T15%3A00",
        "2025-07-15 12:00": "2025-07-15T16%3A00",
        # The clocks skip this day's midnight.
        "2025-09-07": "2025-09-07T04%3A00",
    }.items():
        enter(dashboard, "since", typed)
        expect(dashboard.page).to_have_url(re.compile(f"since={instant}"))


def test_a_time_that_is_not_one_instant_is_explained_and_cannot_be_replayed(dashboard: Dashboard) -> None:
    dashboard.send()
    use_zone(dashboard, "America/New_York")
    dashboard.sign_in("/events")
    for typed, complaint in {
        "2025-11-02 01:30": "add -04:00 for the first or -05:00 for the second",
        "2025-03-09 02:30": "The clocks of America/New_York skip",
        "2025-02-30": "is not a time",
        "25:00": "is not a time",
        # The API would take these, as UTC.
        "20250610T0130": "is not a time",
        "2025-06-10 01": "is not a time",
    }.items():
        enter(dashboard, "since", typed)
        expect(dashboard.page.get_by_role("alert")).to_contain_text(complaint)
        expect(field(dashboard, "since")).to_have_value(typed)
        expect(dashboard.button("Replay all…")).to_have_count(0)


def test_events_attempts_charts_jobs_and_the_audit_list_use_the_zone(dashboard: Dashboard) -> None:
    # In Tokyo that is 05:30 on the next day, so no time in the zone has the date in UTC.
    send_at(dashboard, "2025-06-09T20:30Z")
    event = dashboard.gateway.get(f"events/{dashboard.events()[0]['id']}")
    period = {"since": "2025-06-09T20:00:00Z", "until": "2025-06-09T20:45:00Z"}
    job = dashboard.gateway.api("POST", "replays", period).json()
    [entry] = dashboard.gateway.get("audit")["items"]
    zone, since = "Asia/Tokyo", "2025-06-10 05:00"
    use_zone(dashboard, zone)
    dashboard.sign_in()
    main = dashboard.page.get_by_role("main")
    words_and_tooltips = """(main) =>
        [main.textContent, ...[...main.querySelectorAll("[title]")].map((element) => element.title)].join(" ")"""
    attempt = event["deliveries"][0]["attempts"][0]
    for address, texts in {
        f"/events/{event['id']}": [local(event["received_at"], zone), local(attempt["started_at"], zone)],
        "/jobs": [f"since {since}", "until 2025-06-10 05:45"],
        f"/jobs/{job['id']}": [f"since {since}", local(job["created_at"], zone)],
        "/audit": [f"since={since}", local(entry["at"], zone)],
        "/routes/github": ["Last verified event", local(event["received_at"], zone)],
        "/": ["2025-06-10 04:"],
    }.items():
        dashboard.visit(address)
        for text in texts:
            expect(main).to_contain_text(text)
        # The event's own type is data, and is not converted.
        assert "2025-06-09" not in main.evaluate(words_and_tooltips).replace(event["type"], ""), address

    bar = dashboard.region("Traffic").locator("svg a")
    start = (bar.locator("title").text_content() or "").splitlines()[0]
    assert start.startswith("2025-06-10 05:")
    bar.click()
    expect(dashboard.rows).to_have_count(1)
    expect(field(dashboard, "since")).to_have_value(start)


def test_replay_all_takes_events_from_a_time_when_the_clock_was_fast(dashboard: Dashboard) -> None:
    set_gateway_clock(dashboard, datetime.now(UTC) + timedelta(hours=1))
    dashboard.send()
    set_gateway_clock(dashboard, datetime.now(UTC))
    dashboard.sign_in("/events")
    dashboard.button("Replay all…").click()
    dashboard.confirm("Replay 1 event")
    eventually("it arrives again", lambda: len(dashboard.service.received) == 2)
