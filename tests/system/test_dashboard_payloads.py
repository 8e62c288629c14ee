"""A sender's bytes are shown faithfully and stay text, in the page and in the copied command."""

import gzip
import re
import subprocess
from pathlib import Path

import pytest
from dashboard_rig import Dashboard
from playwright.sync_api import Locator, expect

from harness import eventually
from harness.gateway import PATIENCE

pytest_plugins = ["dashboard_rig"]

MARKUP = "<img src=/planted onerror=alert(1)><script>alert(2)</script>"
SHELL = "it's $(touch planted) `touch planted` \"; touch planted; !! %s \\n \\"


def show(dashboard: Dashboard, body: bytes, headers: dict[str, str] | None = None) -> Locator:
    dashboard.sign_in(f"/events/{dashboard.post('/hooks/open', body, headers or {})}")
    return dashboard.region("Body").locator("pre")


def downloaded(dashboard: Dashboard, within: Locator) -> Path:
    with dashboard.page.expect_download() as started:
        within.get_by_role("button", name="Download").click()
    file = dashboard.gateway.folder / started.value.suggested_filename
    started.value.save_as(file)
    return file


def run_copied_command(dashboard: Dashboard) -> None:
    """Returns once the request has passed through the gateway a second time."""
    dashboard.confirm("Copy")
    command = dashboard.page.evaluate("navigator.clipboard.readText()")
    assert re.fullmatch(r"[ -~\n]+", command), "a terminal would act on part of it"
    assert f"--url 'http://127.0.0.1:{dashboard.gateway.port}/" in command
    folder = dashboard.gateway.folder
    subprocess.run(["bash"], input=f"export no_proxy='*'\n{command}".encode(), cwd=folder, check=True, timeout=PATIENCE)
    eventually("the copy is delivered", lambda: len(dashboard.service.received) == 2)
    assert not (folder / "planted").exists()


def test_markup_from_a_sender_an_upstream_or_a_link_stays_text(dashboard: Dashboard) -> None:
    page = dashboard.page
    dashboard.service.status, dashboard.service.reply = 500, MARKUP.encode()
    dashboard.sign_in(f"/events/{dashboard.send(MARKUP.encode(), MARKUP, 'dead')}")
    for place in [dashboard.title, *map(dashboard.region, ["Body", "Headers", "Deliveries"])]:
        expect(place).to_contain_text(MARKUP)
    expect(page.locator("main img, main script")).to_have_count(0)

    dashboard.visit(f'/events?q={MARKUP}&unknown=">')
    expect(dashboard.rows).to_contain_text(MARKUP)
    expect(page.get_by_label("Text")).to_have_value(MARKUP)
    expect(page.locator("main img, main script")).to_have_count(0)


def test_the_policy_stops_markup_even_if_a_script_were_to_write_it(dashboard: Dashboard) -> None:
    # A context of its own, since the violation is meant.
    dashboard.visit("/")
    browser = dashboard.page.context.browser
    assert browser
    with browser.new_page() as page:
        page.goto(dashboard.origin)
        attempt = "() => { try { document.body.innerHTML = '<b></b>' } catch (error) { return error.message } }"
        assert "TrustedHTML" in page.evaluate(attempt)


def test_json_is_laid_out_without_changing_a_token(dashboard: Dashboard) -> None:
    body = r'{"n":12345678901234567890.10,"n":-0e+0,"2":"\u00e9\/\"{,:\\","1":[ ],"x":[true,{}]}'
    shown = show(dashboard, body.encode())
    assert shown.text_content() == "\n".join(
        [
            "{",
            '  "n": 12345678901234567890.10,',
            '  "n": -0e+0,',
            r'  "2": "\u00e9\/\"{,:\\",',
            '  "1": [],',
            '  "x": [',
            "    true,",
            "    {}",
            "  ]",
            "}",
        ]
    )
    dashboard.button("Raw").click()
    assert shown.text_content() == body


def test_characters_that_hide_or_reorder_text_are_spelled_out(dashboard: Dashboard) -> None:
    shown = show(dashboard, "\ufeffpay \u202egro.live\u200b\x1b[2J\x00\r\n\té".encode())
    assert shown.text_content() == "U+FEFFpay U+202Egro.liveU+200B U+001B[2JU+0000 U+000D\n\té"
    expect(shown.locator(".unseen")).to_have_count(4)


def test_a_binary_body_is_shown_in_hex_and_with_escapes(dashboard: Dashboard) -> None:
    shown = show(dashboard, b"PK\x03\xff\\")
    expect(shown).to_have_text("000000 50 4b 03 ff 5c PK..\\")
    dashboard.button("Raw").click()
    expect(shown).to_have_text(r"PK\x03\xff\x5c")


def test_a_form_is_shown_field_by_field(dashboard: Dashboard) -> None:
    show(dashboard, b"From=%2B1555&Body=hi+there", {"content-type": "application/x-www-form-urlencoded"})
    expect(dashboard.region("Body").locator("dt, dd")).to_have_text(["From", "+1555", "Body", "hi there"])


def test_a_compressed_body_is_readable_and_downloads_as_it_came(dashboard: Dashboard) -> None:
    packed = gzip.compress(b'{"a":1}')
    expect(show(dashboard, packed, {"content-encoding": "gzip"})).to_have_text('{ "a": 1 }')
    assert downloaded(dashboard, dashboard.region("Body")).read_bytes() == packed


@pytest.mark.parametrize("body", [b"[" * 200_000 + b"]" * 200_000, "€".encode() * 1_000_000], ids=["deep", "long"])
def test_a_large_body_is_cut_and_downloads_whole(dashboard: Dashboard, body: bytes) -> None:
    shown = show(dashboard, body).text_content() or ""
    assert shown[0] == body.decode()[0]
    assert len(shown) <= 100_000
    expect(dashboard.region("Body")).to_contain_text("Only the start is shown")
    assert downloaded(dashboard, dashboard.region("Body")).read_bytes() == body


def test_each_part_of_a_split_batch_shows_the_body_that_was_sent(dashboard: Dashboard) -> None:
    event_id = dashboard.post("/hooks/batch", b'{"items":[{"a":1},{"b":2}]}', {})
    dashboard.sign_in(f"/events/{event_id}")
    dashboard.button("Body sent").nth(1).click()
    expect(dashboard.page.get_by_role("dialog").locator("pre")).to_have_text('{ "b": 2 }')


@pytest.mark.parametrize(
    "body",
    [SHELL.encode(), b"-" + bytes(range(256)) + SHELL.encode() + b"\x017\n\n", b"@gateway.toml", b"", b"\xff" * 70_000],
    ids=["shell", "every-byte", "file-name", "empty", "large"],
)
def test_the_copied_command_sends_the_same_request(dashboard: Dashboard, body: bytes) -> None:
    headers = {
        "x-shell": SHELL,
        "x-empty": "",
        "x-`id`'": "1",
        "x-wide": f"é\u202e\t{SHELL}".encode().decode("latin-1"),
    }
    event_id = dashboard.post("/hooks/open?a=[1-2]&b={c,d}&e=$(id)!", body, headers)
    dashboard.sign_in(f"/events/{event_id}")
    dashboard.button("Copy as curl").click()
    if len(body) > 1 << 16:
        downloaded(dashboard, dashboard.page.get_by_role("dialog"))
    run_copied_command(dashboard)

    assert [request.body for request in dashboard.service.received] == [body, body]
    copy, original = (dashboard.gateway.get(f"events/{event['id']}") for event in dashboard.events())
    assert copy["url"] == original["url"]
    # curl gives no length for no body.
    assert {**dict(copy["headers"]), "content-length": str(len(body))} == dict(original["headers"])


def test_credentials_stay_masked_in_the_page_and_in_the_command(dashboard: Dashboard) -> None:
    show(dashboard, b"{}", {"authorization": "Bearer hush-hush"})
    dashboard.button("Copy as curl").click()
    expect(dashboard.page.get_by_role("dialog")).to_contain_text("Credentials are shown as ***")
    expect(dashboard.page.get_by_label("Command")).to_have_value(re.compile(r"authorization: \*\*\*"))
    assert "hush-hush" not in dashboard.page.content()
