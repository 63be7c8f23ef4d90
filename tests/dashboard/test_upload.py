"""From a file to its values, as a newcomer would do it."""

import gzip
import io
import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
from playwright.sync_api import expect

from tests.dashboard.support import button, card, choose
from tests.support.requests import Remote
from tests.support.server import ForkedServer, clean_environment

# At discount 0.5: pay is worth 20, and home half of that to the one visitor in two who goes on.
VISITS = "user,state,paid\n" + "".join(
    f"a{n},home,0\nb{n},home,0\na{n},pay,20\n" for n in range(30)
)
DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    for (const type of ["dragover", "drop"]) {
        document.body.dispatchEvent(
            new DragEvent(type, { dataTransfer, bubbles: true, cancelable: true }));
    }
}"""


def role(page, column):
    return page.get_by_label(f"Role of {column}", exact=True)


def values(http, name):
    states = Remote(http, name).get("/values").json()["states"]
    return {row["state"]: row["value"] for row in states}


def test_a_dropped_log_is_shown_corrected_and_valued(page, server, name):
    Remote(server.http, name).create()
    page.goto(f"{server.url}/#/")
    expect(page.get_by_role("heading", level=1)).to_be_visible()
    page.evaluate(DROP, [f"{name}.csv", VISITS])

    expect(page.get_by_text("Choose the reward")).to_be_visible()
    expect(card(page, "Columns").get_by_role("row").nth(3)).to_have_text("a0pay20")
    expect(role(page, "state")).to_have_value("obs")
    expect(button(page, "Get values")).to_be_disabled()

    role(page, "paid").select_option("reward")
    doubt = page.locator(".notice.caution")
    expect(doubt).to_contain_text(re.compile("'user'.*--episode"))
    role(page, "user").select_option("episode")
    expect(card(page, "What it will learn from")).to_contain_text("90 transitions")
    expect(doubt).to_have_count(0)
    assert Remote(server.http, f"{name}-2").get().status_code == 404

    page.get_by_label("--discount").first.fill("0.5")
    button(page, "Get values").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"{name}-2")
    expect(page.get_by_role("row", name="pay")).to_contain_text("20.0")
    assert values(server.http, f"{name}-2") == pytest.approx({"home": 5, "pay": 20})


def test_a_doubt_follows_the_file_to_its_values_and_back(page, server, name):
    page.goto(f"{server.url}/#/upload")
    choose(page, f"{name}.csv", VISITS.replace("paid", "reward").encode())
    expect(button(page, "No column is “Episode id”")).to_be_visible()
    page.get_by_label("--discount").first.fill("0.5")
    button(page, "Get values").click()
    expect(page.locator(".notice.caution", has_text="misread")).to_contain_text("'user'")
    expect(page.locator(".headline .badge.warned")).to_be_visible()

    page.get_by_role("link", name="Read it in another way").click()
    expect(page.get_by_label("Session’s name")).to_have_value(f"{name}-2")
    button(page, "Mark user as Episode id").click()
    button(page, "Get values").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"{name}-2")
    assert values(server.http, f"{name}-2") == pytest.approx({"home": 5, "pay": 20})


def test_roles_outlast_a_choice_of_sheet_and_a_constant_is_no_column(page, server, name):
    book = openpyxl.Workbook()
    for sheet in book.active, book.create_sheet("other"):
        for row in ("who", "state", "1"), ("a", "home", 5), ("a", "pay", 7), ("b", "pay", 7):
            sheet.append(row)
    book.save(file := io.BytesIO())
    page.goto(f"{server.url}/#/upload")
    choose(page, f"{name}.xlsx", file.getvalue())
    expect(page.get_by_text("Choose the reward")).to_be_visible()
    page.get_by_label("each row earns").fill("1")
    page.keyboard.press("Tab")
    expect(page.get_by_text("Is this one long episode?")).to_be_visible()
    role(page, "who").select_option("episode")
    page.get_by_label("--sheet").fill("other")
    button(page, "Get values").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    assert values(server.http, name) == pytest.approx({"home": 1.9, "pay": 1})


def test_next_states_are_paired_by_their_names(page, server, name):
    content = "plan,region,regionAfter,planAfter,reward,done\nfree,eu,eu,paid,0,0\npaid,eu,x,x,10,1"
    page.goto(f"{server.url}/#/upload")
    choose(page, f"{name}.csv", content.encode())
    for column in "regionAfter", "planAfter", "plan", "region":
        role(page, column).select_option("next_obs" if "After" in column else "obs")
    expect(page.get_by_role("columnheader", name="regionAfter")).to_contain_text("follows region")
    button(page, "Get values").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    assert values(server.http, name) == pytest.approx({"free|eu": 9, "paid|eu": 10})


def test_a_wrong_kind_can_be_taken_back_and_a_lost_server_tried_again(page, start_server):
    server = start_server()
    rows = (f"{'ab'[n % 2]},{n / 7},{n % 3},{n % 5},{n % 7},{n % 11},1,1,0.5\n" for n in range(40))
    page.goto(f"{server.url}/#/upload")
    choose(page, "wide.csv", f"plan,c,d,e,f,g,reward,done,target_prob\n{''.join(rows)}".encode())
    button(page, "Mark the 7 unused as State").click()
    role(page, "target_prob").select_option("")
    button(page, "No column is “Target probability”").click()
    kind = page.get_by_label("Kind of plan")
    kind.select_option("number")
    expect(page.locator(".notice.bad")).to_contain_text("found the text 'a'")
    expect(kind).to_have_value("number")

    server.stop()
    kind.select_option("category")
    expect(page.locator(".notice.bad")).to_contain_text("unreachable")
    server.start()
    button(page, "Try again").click()
    expect(card(page, "What it will learn from")).to_contain_text("40 transitions")
    expect(page.get_by_text("--target-prob ''", exact=False).first).to_be_attached()
    expect(page.locator(".notice", has_text="target_prob")).to_have_count(0)


def test_a_bad_row_is_named_and_the_option_that_mends_it_is_brought_up(page, server, name):
    page.goto(f"{server.url}/#/upload")
    content = "Sales\nSTATE;Reward;done\nné;1,5;1\nné;NA;1\nné;1,5;1\n"
    choose(page, f"{name}.csv", content.encode("utf-16"))
    expect(page.locator(".notice.bad")).to_contain_text("line 4, column 'Reward'")
    page.get_by_label("--skip-incomplete").check()
    expect(card(page, "What it will learn from")).to_contain_text("Skipped 1 row")
    button(page, "Get values").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    assert values(server.http, name) == pytest.approx({"né": 1.5})


def test_hostile_names_stay_text_on_the_page_and_in_the_command(page, server, name, tmp_path):
    first, second, reward = "<img src=x onerror=alert(1)>", "a,b '$(touch hit)'", "__proto__"
    label = "</td><script>alert(1)</script>\u202e"
    content = f'{first},"{second}",{reward},done\n{label},x,3,1\n'.encode()
    (file := tmp_path / "-it's $(touch hit) <b>\x1b.csv").write_bytes(content)
    page.goto(f"{server.url}/#/upload")
    choose(page, file.name, content)
    expect(card(page, "Columns")).to_contain_text(f"{label[:-1]}‹U+202E›")
    page.get_by_label("Session’s name").fill(name)
    for column, given in (first, "obs"), (second, "obs"), (reward, "reward"):
        role(page, column).select_option(given)
    expect(card(page, "What it will learn from")).to_contain_text("1 transition")
    expect(page.locator("#view :is(img, script, b)")).to_have_count(0)

    command = page.locator(".terminal pre").text_content()
    assert command.isprintable()
    environment = clean_environment()
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    subprocess.run(["bash", "-c", command], cwd=tmp_path, env=environment, check=True)
    assert values(server.http, name) == pytest.approx({f"{label}|x": 3})
    assert not (tmp_path / "hit").exists()


def test_large_files_get_the_command_and_the_read_key_a_refusal(page, new_database):
    keys = {"TDSERVE_API_KEY": "full", "TDSERVE_READ_KEY": "read"}
    with ForkedServer(new_database(), env=keys | {"TDSERVE_MAX_BODY_BYTES": 800}) as server:
        page.goto(f"{server.url}/#/upload")
        choose(page, "visits.csv", VISITS[:100].encode())
        page.get_by_label("Key", exact=True).fill("read")
        button(page, "Unlock").click()
        expect(page.locator(".notice.bad")).to_contain_text("read key")
        button(page, "Use another key").click()

        expect(button(page, "Forget key")).to_be_hidden()
        choose(page, "visits.csv", VISITS.encode())
        page.get_by_label("Key", exact=True).fill("full")
        button(page, "Unlock").click()
        role(page, "paid").select_option("reward")
        advice = card(page, "Send it from a terminal")
        expect(advice.locator("pre")).to_have_text(
            f"tdserve push visits visits.csv --reward paid --discount 0.9 --url {server.url}"
        )
        expect(page.locator(".notice.caution")).to_contain_text(re.compile("first rows.*'user'"))
        expect(button(page, "Get values")).to_be_disabled()

        choose(page, "packed.csv.gz", gzip.compress(VISITS.encode()))
        expect(advice).to_contain_text("decompressed, is larger than 800 B")
        expect(advice.locator("pre")).to_contain_text("tdserve push packed packed.csv.gz")
        assert server.http.get("/v1/sessions").json()["sessions"] == []
