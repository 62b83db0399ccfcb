"""The forecast command from end to end."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

from torch_esn.cli import forecast, main

MONTHS = pd.date_range("2019-01-31", periods=66, freq="ME")
SALES = 1000 + 10 * np.arange(66) + 200 * np.sin(np.arange(66) * np.pi / 6)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command on a file with this content, and give its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(content, *flags):
        (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return main(["forecast", "in.csv", *flags]), *capsys.readouterr()

    return run


def test_a_spreadsheet_sorted_newest_first_is_forecast_past_its_end(command, tmp_path):
    table = pd.DataFrame({"Datum": MONTHS.strftime("%d.%m.%Y"), "Umsatz": SALES})[59::-1]
    content = "Bericht\n\n" + table.to_csv(sep=";", decimal=",", index=False)
    status, output, messages = command(content, "--horizon", "6", "--plot", "out.png")
    answer = pd.read_csv(io.StringIO(output))
    assert status == 0 and list(answer) == ["time", "forecast", "lower", "upper"]
    assert answer["time"].tolist() == list(MONTHS[60:].strftime("%Y-%m-%d"))
    assert np.abs(answer["forecast"] - SALES[60:]).mean() < np.abs(SALES[48:54] - SALES[60:]).mean() / 4
    assert (answer["lower"] <= answer["forecast"]).all() and (answer["forecast"] <= answer["upper"]).all()
    for said in ("Values: 'Umsatz'; time: 'Datum'", "60 steps", "every month", "seasonal naive"):
        assert said in messages
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_table_keeps_its_series_apart_and_its_ids_as_text(command, tmp_path):
    levels = {"007": 5, "=1+1": 50, '-a,"b"': 500, "Köln": 5000}
    times = pd.date_range("2024-01-01", periods=24, freq="h", tz="+01:00")
    rows = [(time.isoformat(), name, level) for time in times for name, level in levels.items()]
    content = pd.DataFrame(rows, columns=["when", "meter", "load"]).to_csv(index=False)
    assert command(content, "--horizon", "1", "--output", "out.csv")[:2] == (0, "")
    answer = pd.read_csv(tmp_path / "out.csv", dtype={"id": str}, index_col="id")
    assert answer["forecast"].to_dict() == {"007": 5, "'=1+1": 50, '\'-a,"b"': 500, "Köln": 5000}
    assert set(answer["time"]) == {"2024-01-02T00:00:00+01:00"}


def test_a_mistyped_year_is_pointed_out(command):
    content = "year,y\n" + "".join(f"{year},5\n" for year in [*range(2000, 2012), 2031])
    assert "follows 19 steps without one" in command(content, "--horizon", "1")[2]


def test_a_sentinel_needs_a_decision(command):
    content = "y\n" + "5\n" * 12 + "-999\n"
    status, _, messages = command(content, "--horizon", "1")
    assert status == 2 and "--missing=-999" in messages
    assert command(content, "--horizon", "1", "--missing=-999")[1].endswith("14,5,5,5\n")
    assert "none missing" in command(content, "--horizon", "1", "--missing=none")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon 0", "--horizon must be from 1 to 10000, got 0"),
        ("--horizon 1000000000", "--horizon must be from 1 to 10000"),
        ("--horizon 3 --level 90", "--level must be between 0 and 1"),
        ("--horizon 3 --output in.csv", "--output must not overwrite"),
        ("--horizon 3 --output absent/out.csv", "a folder that exists"),
        ("--horizon 3 --plot out.txt", "--plot must end in .png"),
        ("--horizon 3 --device nowhere", "--device must be"),
        ("--horizon 3", "'a', 'b' all hold values"),
        ("--horizon 3 --column c", "--column must be one of 't', 'a', 'b'"),
        ("--horizon 3 --column a --encoding elvish", "--encoding"),
        (
            "--horizon 3 --column b --time a",
            "got 7 and then 8: mend the time, or resample the series. Or take",
        ),
        ("--horizon 6 --all-columns", "at most 10 rows, got 2 series"),
    ],
)
def test_refusals(flags, message, command, monkeypatch):
    monkeypatch.setattr(forecast, "_MOST_ROWS", 10)
    rows = "".join(f"{step},{a},6.5\n" for step, a in enumerate([-5, -3, -1, 1, 3, 5, 7, 8]))
    status, output, messages = command("t,a,b\n" + rows, *flags.split())
    assert (status, output) == (2, "") and message in messages


@pytest.mark.parametrize(("package", "extra"), [("matplotlib", "plot"), ("pyarrow", "parquet")])
def test_a_missing_extra_is_named(package, extra, command, monkeypatch):
    content = pd.DataFrame({"y": SALES}).to_parquet()
    for name in {package, *(name for name in sys.modules if name.startswith(package + "."))}:
        monkeypatch.setitem(sys.modules, name, None)
    status, _, messages = command(content, "--horizon", "3", "--plot", "out.png")
    assert status == 2 and f"pip install 'torch-esn[{extra}]'" in messages
