import pytest

from lapso_torch.errors import InputError
from lapso_torch.formats.numbers import parse_number
from lapso_torch.formats.safe_yaml import parse_value, read_yaml
from lapso_torch.formats.text import source_text
from lapso_torch.formats.versions import check_version


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_source_text_is_the_same_in_every_encoding(encoding):
    assert source_text("name:\xa0Køge\r\nseed: 1\r\x1a".encode(encoding)) == "name: Køge\nseed: 1\n"


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("1.234", 1.234), ("0,125", 0.125), ("12,5", 12.5), ("−3", -3), ("1e-4", 1e-4), ("TRUE", 1)],
        *[("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1 234,5", 1234.5), ("1,234,567", 1234567)],
    ],
)
def test_a_lone_number_has_one_reading(cell, value):
    assert parse_number(cell) == value


@pytest.mark.parametrize("cell", ["1,234", "1_000", "5 MW", "1,2,3", ""])
def test_a_doubtful_lone_number_is_refused(cell):
    with pytest.raises(ValueError):
        parse_number(cell)


@pytest.mark.parametrize("text", ["%d.%m.%Y %H:%M", ",", "|", ";", "-", "#N/A", "Load [kW]", "UTC-5"])
def test_a_value_that_is_plain_text_stays_text(text):
    assert parse_value("key", text) == text


def test_other_values_are_yaml():
    assert parse_value("key", "{a: [1, true], b: 'Load [kW]'}") == {"a": [1, True], "b": "Load [kW]"}
    with pytest.raises(InputError, match=r"value of key .* put quotes"):
        parse_value("key", "{load: Load [kW]}")


@pytest.mark.parametrize(
    ("text", "message"),
    [("a: 1\na: 2", "line 2 .* given twice"), ("a: !!python/name:os.getcwd", "line 1 is not valid YAML")],
)
def test_yaml_neither_drops_a_key_nor_runs_code(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "a.yaml")


@pytest.mark.parametrize(("version", "message"), [(3, "reads up to 2"), (0, "from 1"), (None, "got None")])
def test_an_unknown_version_is_refused(version, message):
    check_version(2, 2, "The grid")
    with pytest.raises(InputError, match=f"The grid .*{message}"):
        check_version(version, 2, "The grid")
