import json
import shutil
import subprocess

import pytest
from conftest import MILLMAN, eventually
from selenium import webdriver
from selenium.webdriver.common.keys import Keys

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"
SENSORS = [MARKUP, "pier-camera", "mole-camera", "radar"]


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ["--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"]:
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


@pytest.fixture
def scenario(tmp_path):
    text = subprocess.check_output([MILLMAN, "scenarios", "harbour"], text=True)
    path = tmp_path / "scenario.toml"
    path.write_text(text.replace('"gnss"', f'"{MARKUP}"').replace('"distance"', '"<i>far</i>"'))
    return path


def texts(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def test_the_page_follows_a_live_system(browser, processes, scenario):
    center, address, nodes = processes.system(scenario, SENSORS)
    browser.set_window_size(1280, 800)
    browser.get(f"http://{address}/")
    eventually(lambda: texts(browser, "#status") == ["Live. 4 of 4 nodes are healthy."])

    def points():
        return browser.execute_script("return document.querySelector('#plots .line').points.length")

    drawn = points()
    eventually(lambda: points() > drawn + 3)
    assert len(texts(browser, "#plots .band")) == len(texts(browser, "#plots .ahead")) == 5
    assert len(texts(browser, "#plan .local")) == 4 and len(texts(browser, "#plan .fused")) == 1

    assert texts(browser, "#nodes td:first-child") == SENSORS
    assert texts(browser, "#plots h2")[-1] == "<i>far</i> (cost)"
    assert texts(browser, "img, b, i") == []
    fetched = browser.execute_script("return performance.getEntriesByType('resource').map(e => e.name)")
    assert fetched and all(name.startswith(f"http://{address}/") for name in fetched)

    nodes[3].kill()
    eventually(lambda: texts(browser, "#nodes td:nth-child(2) span") == ["healthy"] * 3 + ["silent"])
    for node in nodes:
        node.kill()
    eventually(lambda: "stale" in texts(browser, "#status")[0])
    center.kill()
    eventually(lambda: "lost" in texts(browser, "#status")[0])


def test_it_works_by_keyboard_on_a_narrow_screen(browser, processes, scenario):
    _, address, _ = processes.system(scenario, SENSORS)
    browser.set_window_size(360, 740)
    browser.get(f"http://{address}/")
    eventually(lambda: "Live" in texts(browser, "#status")[0])
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    webdriver.ActionChains(browser).send_keys(Keys.TAB, "c").perform()
    # The centralized filter gives the nodes no weights.
    eventually(lambda: texts(browser, "#nodes td:last-child") == ["–"] * 4)
    webdriver.ActionChains(browser).send_keys(Keys.TAB, Keys.SPACE).perform()
    assert texts(browser, "#status") == ["Paused."]


def test_a_target_can_be_chosen(browser, processes):
    _, address, _ = processes.system("fleet", ["gnss", "beacons", "north-camera", "east-camera"])
    browser.set_window_size(1280, 800)
    browser.get(f"http://{address}/")
    eventually(lambda: texts(browser, "#status") == ["Live. 4 of 4 nodes are healthy."])
    field = browser.find_element("id", "target")
    assert field.get_property("value") == "t01"
    field.send_keys(Keys.BACKSPACE * 2, "1")
    eventually(lambda: texts(browser, "#targets option") == [f"t{number}" for number in range(10, 20)])
    field.send_keys("7", Keys.ENTER)

    def shows_it():
        asked = subprocess.check_output([MILLMAN, "query", "--target=t17", "--json", f"--center={address}"])
        shown = [float(text.split()[0]) for text in texts(browser, "#plots .title span")]
        return shown == pytest.approx(json.loads(asked)["mean"], abs=1)

    eventually(shows_it)
    assert browser.current_url.endswith("?target=t17")
    field.send_keys("x", Keys.ENTER)
    eventually(lambda: "no target `t17x`" in texts(browser, "#status")[0])
    assert texts(browser, "#plots h2") == []


def test_reports_show_markup_as_text(browser, scenario, tmp_path):
    def millman(*arguments):
        subprocess.run([MILLMAN, *arguments], cwd=tmp_path, check=True, capture_output=True)

    millman("experiment", scenario, "--runs=1", f"--rule=local:{MARKUP}")
    millman("simulate", scenario, "--out=logs")
    millman("run", "logs/scenario.toml", "--report=run.html")
    for page in ["experiment/report.html", "run.html"]:
        browser.get((tmp_path / page).as_uri())
        assert MARKUP in texts(browser, "body")[0]
        assert texts(browser, "img, b, script, svg i, figcaption i") == []
