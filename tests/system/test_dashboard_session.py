"""Signing in, and the dashboard on other screens, by keyboard and while the gateway is away."""

import pytest
from dashboard_rig import READ_TOKEN, Dashboard
from playwright.sync_api import expect

from harness import TOKEN

pytest_plugins = ["dashboard_rig"]


def test_a_shared_link_opens_after_sign_in_and_a_wrong_token_is_explained(dashboard: Dashboard) -> None:
    dashboard.visit(f"/events/{dashboard.send(kind='release')}")
    for token, complaint in [("wrong", "does not know this token"), ("pasted\u2026", "only ASCII")]:
        dashboard.enter_token(token)
        expect(dashboard.page.get_by_role("alert")).to_contain_text(complaint)
    dashboard.enter_token(f" {TOKEN} ")
    expect(dashboard.title).to_contain_text("release")


def test_the_token_lasts_over_a_reload_and_is_gone_after_signing_out(dashboard: Dashboard) -> None:
    page = dashboard.page
    dashboard.sign_in()
    page.reload()
    expect(dashboard.title).to_have_text("Overview")
    assert page.context.cookies() == []
    assert page.evaluate("localStorage.length") == 0
    dashboard.button("Sign out").click()
    expect(page.get_by_label("Admin token")).to_have_value("")
    assert page.evaluate("sessionStorage.length") == 0


def test_a_new_tab_is_signed_in_by_an_open_one_and_signing_out_ends_all(dashboard: Dashboard) -> None:
    dashboard.sign_in()
    first, absent = dashboard.page, dashboard.page.context.new_page()
    absent.goto(dashboard.origin)
    expect(absent.get_by_role("heading", level=1)).to_have_text("Overview")
    # It keeps its sessionStorage there, and cannot hear of the sign-out.
    absent.goto(f"{dashboard.origin}/healthz")

    dashboard.page = first.context.new_page()
    dashboard.visit(f"/events/{dashboard.send(kind='release')}")
    expect(dashboard.title).to_contain_text("release")
    assert first.context.storage_state() == {"cookies": [], "origins": []}

    dashboard.button("Sign out").click()
    expect(first.get_by_label("Admin token")).to_have_value("")
    absent.goto(dashboard.origin)
    for page in [first, absent, dashboard.page]:
        expect(page.get_by_label("Admin token")).to_have_value("")
        assert page.evaluate("sessionStorage.length") == 0
    assert TOKEN not in str(first.context.storage_state())

    dashboard.enter_token(TOKEN)
    expect(first.get_by_role("heading", level=1)).to_have_text("Overview")


def test_on_a_phone_events_fill_the_screen_and_erase_is_away_from_replay(dashboard: Dashboard) -> None:
    for number in range(10):
        event_id = dashboard.send(b"%d" % number)
    dashboard.page.set_viewport_size({"width": 390, "height": 844})
    dashboard.sign_in("/events")
    expect(dashboard.rows.nth(7)).to_be_in_viewport(ratio=1)
    dashboard.visit("/routes/github")
    expect(dashboard.button("Send test")).to_be_visible()
    expect(dashboard.rows.nth(5)).to_be_in_viewport(ratio=1)
    dashboard.page.get_by_text("Filters", exact=True).click()
    expect(dashboard.page.get_by_label("Type")).to_be_visible()

    def assert_apart(replay: str, erase: str) -> None:
        one, other = dashboard.button(replay).bounding_box(), dashboard.button(erase).bounding_box()
        assert one and other
        assert other["x"] - (one["x"] + one["width"]) > 80

    assert_apart("Replay all…", "Erase all…")
    dashboard.rows.first.get_by_role("checkbox").check()
    assert_apart("Replay…", "Erase…")
    dashboard.visit(f"/events/{event_id}")
    assert_apart("Replay", "Erase…")


def test_a_revoked_token_leads_back_to_sign_in(dashboard: Dashboard) -> None:
    dashboard.sign_in(token=READ_TOKEN)
    file = dashboard.gateway.folder / "gateway.toml"
    file.write_text(file.read_text().replace(READ_TOKEN, f"new-{READ_TOKEN}"))
    assert dashboard.gateway.api("POST", "reload").status == 200
    expect(dashboard.page.get_by_label("Admin token")).to_be_visible()


def test_a_read_only_token_can_look_but_not_change(dashboard: Dashboard) -> None:
    dashboard.sign_in(f"/events/{dashboard.send()}", READ_TOKEN)
    expect(dashboard.page.get_by_role("banner")).to_contain_text("read-only")
    expect(dashboard.button("Copy as curl")).to_be_enabled()
    for name in ["Replay", "Erase…"]:
        expect(dashboard.button(name)).to_be_disabled()
    dashboard.visit("/upstreams/ci")
    for name in ["Pause", "Replay all…"]:
        expect(dashboard.button(name)).to_be_disabled()


def test_an_outage_is_shown_over_the_last_known_state_and_clears_by_itself(dashboard: Dashboard) -> None:
    dashboard.sign_in()
    expect(dashboard.link("ci")).to_be_visible()
    dashboard.gateway.kill()
    expect(dashboard.page.get_by_role("alert")).to_contain_text("The gateway does not answer")
    expect(dashboard.link("ci")).to_be_visible()
    dashboard.gateway.start()
    expect(dashboard.page.get_by_role("alert")).to_have_count(0)


def test_empty_and_mistaken_pages_say_what_is_the_matter(dashboard: Dashboard) -> None:
    dashboard.sign_in()
    for address, words in {
        "/": "Nothing needs attention",
        "/events": "No events yet",
        "/events?q=absent": "A request is not stored if",
        "/events?since=lunchtime": "is not a time",
        "/events/%E0%A4%A": "There is no such event",
        "/upstreams/gone": "The config has no upstream gone",
        "/jobs": "No jobs yet",
        "/audit": "Nothing has been changed yet",
        "/constructor": "There is no such page",
    }.items():
        dashboard.visit(address)
        expect(dashboard.page.get_by_role("main")).to_contain_text(words)


def test_an_event_is_found_and_opened_by_keyboard_and_focus_survives_the_live_tail(dashboard: Dashboard) -> None:
    keyboard = dashboard.page.keyboard
    dashboard.send(b'"order 1j"', "wanted")
    dashboard.send(b'"order 2"')
    dashboard.sign_in()
    keyboard.type("/order 1j\n")
    expect(dashboard.rows).to_have_count(1)
    dashboard.button("Live tail").press("Enter")
    expect(dashboard.button("Live tail")).to_have_attribute("aria-pressed", "true")
    expect(dashboard.rows).to_have_count(1)
    keyboard.press("j")
    dashboard.send(b'"order 1j again"')
    expect(dashboard.rows).to_have_count(2)
    keyboard.press("Enter")
    expect(dashboard.title).to_contain_text("wanted")
    keyboard.press("4")
    expect(dashboard.title).to_have_text("Audit")


@pytest.mark.parametrize("width", [360, 920])
def test_nothing_is_cut_off_on_a_narrow_screen(dashboard: Dashboard, width: int) -> None:
    event_id = dashboard.send(b'"' + b"x" * 500 + b'"', "y" * 100)
    dashboard.page.set_viewport_size({"width": width, "height": 700})
    dashboard.sign_in()
    overflowing = """[...document.querySelectorAll("html, .card")].filter((e) => e.scrollWidth > e.clientWidth)
        .map((e) => e.ariaLabel ?? e.tagName)"""
    for address, loaded in [("/", "footer"), (f"/events/{event_id}", ".payload"), ("/upstreams/ci", "td.lead")]:
        dashboard.visit(address)
        expect(dashboard.page.locator(loaded)).to_be_visible()
        assert dashboard.page.evaluate(overflowing) == [], address


def test_the_theme_follows_the_system_until_it_is_switched(dashboard: Dashboard) -> None:
    def is_dark() -> bool:
        colour = dashboard.page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(colour.removeprefix("rgb(").split(",")[0]) < 128

    dashboard.sign_in()
    assert not is_dark()
    dashboard.page.emulate_media(color_scheme="dark")
    assert is_dark()
    dashboard.button("Switch theme").click()
    dashboard.page.reload()
    expect(dashboard.title).to_have_text("Overview")
    assert not is_dark()
