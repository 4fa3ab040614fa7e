from concurrent.futures import ThreadPoolExecutor

import pytest

from agent.util.files import StateFile, replacing


def test_a_failed_write_leaves_the_file_as_it_was(tmp_path):
    def write_half():
        with replacing(path) as file:
            file.write(b"ne")
            raise OSError

    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(OSError, match=r"^$"):
        write_half()
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


@pytest.mark.parametrize("content", [b"", b"[1]", b'{"cut": ', b"\xff\xfe\xfd"])
def test_a_damaged_state_file_is_empty_and_can_be_written_again(tmp_path, content):
    (tmp_path / "state.json").write_bytes(content)
    file = StateFile(tmp_path / "state.json")
    assert file.read() == {}
    file.set("well", 1)
    assert file.read() == {"well": 1}


def test_threads_lose_none_of_each_others_keys(tmp_path):
    file, keys = StateFile(tmp_path / "new" / "state.json"), [f"m{number}" for number in range(20)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(file.set, keys, keys))
    assert file.read() == {key: key for key in keys}


def test_a_state_file_that_cannot_be_written_is_logged_once(tmp_path, caplog):
    (tmp_path / "file").touch()
    file = StateFile(tmp_path / "file" / "state.json")
    file.write({"a": 1})
    file.write({"a": 2})
    assert [message.startswith("cannot write") for message in caplog.messages] == [True]
