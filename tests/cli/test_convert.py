import pytest

from tests.support import run_cli

EXPORT = """\
Zeit;T1 [W];T2 [W];Erzeugung [W]
27.10.2024 02:00;1000,5;500;0
27.10.2024 02:30;2000;500;0
27.10.2024 02:00;-;500;0
27.10.2024 02:30;4000;500;10
"""


@pytest.fixture
def convert(tmp_path):
    (tmp_path / "in.csv").write_text(EXPORT)
    return lambda *flags: run_cli("convert", "in.csv", "--timezone", "Europe/Berlin", *flags, cwd=tmp_path)


def test_it_writes_the_clean_form_and_says_what_it_understood(convert, tmp_path):
    done = convert("--load", "T1", "--load", "T2", "--pv", "Erzeugung", "--out", "out.csv")
    assert (done.returncode, done.stdout) == (0, "")
    assert (tmp_path / "out.csv").read_text() == (
        "timestamp,load_kw,pv_kw\n"
        "2024-10-27T02:00:00+02:00,1.5005,0.0\n"
        "2024-10-27T02:30:00+02:00,2.5,0.0\n"
        "2024-10-27T02:30:00+01:00,4.5,0.01\n"
    )
    assert all(fact in done.stderr for fact in ('"T1 [W]" in W', "Europe/Berlin", "step 30 min", "1 gap"))


def test_only_the_columns_asked_for(convert, tmp_path):
    convert("--load", "T2", "--out", "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("timestamp,load_kw\n")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--out", "in.csv"], "overwrite"),
        (["--out", "no/folder.csv"], "cannot write"),
        (["--out", "out.csv", "--label", "middle"], "start or end"),
    ],
)
def test_a_refusal_changes_nothing(convert, tmp_path, flags, named):
    done = convert(*flags)
    assert done.returncode == 2
    assert named in done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"in.csv": EXPORT}
