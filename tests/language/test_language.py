import re
import string
import tomllib
from pathlib import Path
from typing import get_args

import agent
from agent.homeassistant.discovery import describe_agent, describe_meter
from agent.language import CATALOGUE, LanguageCode
from agent.polling.plant import Plant
from tests.support.configs import us800_4

FILES = [tomllib.loads(path.read_text(encoding="utf-8")) for path in CATALOGUE.glob("*.toml")]
SECTIONS = {section: entries for file in FILES for section, entries in file.items()}
TEXTS = {f"{section}.{key}": own for section, entries in SECTIONS.items() for key, own in entries.items()}


def test_no_section_is_in_two_files():
    assert sum(map(len, FILES)) == len(SECTIONS)


def test_no_language_lacks_a_text_or_one_of_its_blanks():
    for key, wordings in TEXTS.items():
        assert {code for code, text in wordings.items() if text} == set(get_args(LanguageCode)), key
        blanks = [{name for _, name, _, _ in string.Formatter().parse(text) if name} for text in wordings.values()]
        assert all(own == blanks[0] for own in blanks), key
        assert (
            key.startswith(("format.", "setup.reading"))
            or not re.search("[a-z]", re.sub("{.*?}", "", wordings["en"]))
            or re.search("[а-яё]", wordings["ru"], re.I)
        ), key


def test_every_key_in_the_source_is_in_the_catalogue():
    sources = [path for ending in ("py", "html") for path in Path(agent.__file__).parent.rglob(f"*.{ending}")]
    pattern = rf"""["']((?:{"|".join(SECTIONS)})\.\w+)["']"""
    keys = {key for path in sources for key in re.findall(pattern, path.read_text(encoding="utf-8"))}
    assert len(keys) > 100
    file_names, beginnings = {"report.csv", "report.html", "report.xlsx"}, {key for key in keys if key.endswith("_")}
    assert keys - TEXTS.keys() - file_names - beginnings == set()


def test_russian_changes_the_names_of_entities_and_no_id(make_settings):
    def components(language):
        meter = us800_4(1, [1, 2])
        meter["channels"]["1"]["name"] = "Подача"
        plant = Plant(
            make_settings({"language": language, "buses": {"a": {"port": "/dev/null"}}, "meters": {"m": meter}})
        )
        return describe_meter(plant, plant.meters["m"])["components"] | describe_agent(plant)["components"]

    english, russian = components("en"), components("ru")
    assert [(own["1_flow"]["name"], own["2_volume"]["name"]) for own in (english, russian)] == [
        ("Подача flow", "Channel 2 volume"),
        ("Подача: расход", "Канал 2: объём"),
    ]
    assert [own["name"] for own in russian.values() if re.search("[a-z]{2}", own["name"])] == []
    for key, own in english.items():
        may_differ = {"name", "value_template"} if key == "warning" else {"name"}
        assert {name for name in own if own[name] != russian[key][name]} <= may_differ
