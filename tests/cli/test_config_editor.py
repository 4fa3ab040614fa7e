import tomllib

import pytest

from agent.cli.config_editor import ConfigEditor


@pytest.mark.parametrize(
    "text",
    [
        'mqtt.host = "a"\nbuses.a.port = "/dev/x"\nmeters.m.model = "echo"\nmeters.m.name = "x"\n',
        'mqtt = { host = "a" }\nmeters = { m = { model = "echo" } }\n',
        '[meters.m]\nmodel = "echo"\n[mqtt]\nhost = "a"\n[meters.m.channels.1]\nname = "x"\n[meters.n]\n',
    ],
    ids=["dotted", "inline", "out of order"],
)
def test_a_key_is_set_however_the_tables_are_written(tmp_path, text):
    path = tmp_path / "config.toml"
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    file, expected = ConfigEditor(path), tomllib.loads(text)
    for keys in (
        ("timezone",),
        ("mqtt", "username"),
        ("web", "listen"),
        ("meters", "m", "bus"),
        ("meters", "m", "channels", "1", "name"),
    ):
        file.set(*keys, to="я")
        table = expected
        for key in keys[:-1]:
            table = table.setdefault(key, {})
        table[keys[-1]] = "я"
    assert file.get() == expected
