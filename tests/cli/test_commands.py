import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

import jaxcftp
from jaxcftp.cli import main, sweep
from jaxcftp.cli.summary import Summary

ISING = "ising --grid 8x8 --periodic --beta 0.3 -n 500"


def test_ising_writes_and_reports_the_librarys_samples(cli, capsys):
    facts = cli(f"{ISING} --seed 3 -o out.npz --plot out.png")
    model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), 0.3)
    with np.load("out.npz") as saved:
        np.testing.assert_array_equal(saved["samples"], jaxcftp.sample(model, 3, 500).samples)
        assert saved["format_version"] == 1 and json.loads(str(saved["settings"]))["beta"] == 0.3
        energy = np.asarray(model.energy(saved["samples"]), float) / 64
    truth = {"mean": energy.mean(), "standard_error": stats.sem(energy)}
    assert facts["statistics"]["energy per site"] == pytest.approx(truth)
    assert imread("out.png").std() > 0.1
    main(f"{ISING} --seed 3".split())
    assert f"{truth['mean']:.6f} +/- {truth['standard_error']:.6f}" in capsys.readouterr().out


def test_a_chosen_seed_is_printed_and_repeats_the_run(cli):
    first, other = cli(ISING), cli(ISING)
    assert first["seed"] != other["seed"]
    assert cli(ISING, "--seed", first["seed"])["statistics"] == first["statistics"]


def test_nothing_is_overwritten_without_force(cli):
    Path("out.csv").write_text("mine")
    assert "--force" in cli(f"{ISING} -o out.csv", fails=True)
    error = cli(f"{ISING} -o out.csv --force --max-steps 2", fails=True)
    assert "max_steps" in error and "--seed" in error
    assert [(x.name, x.read_text()) for x in Path().iterdir()] == [("out.csv", "mine")]
    cli(f"{ISING} -o out.csv --force")
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1).shape == (500, 64)


@pytest.mark.parametrize(
    "line, message",
    [
        ("ising --grid 8by8", "like 64x64"),
        ("ising --grid 8x0", "at least 1"),
        ("ising --grid 8x8 --beta nan", "finite"),
        ("ising --grid 8x8 -n 0", "at least 1"),
        ("ising --grid 8x8 --seed -1", "seed"),
        ("ising --grid 8x8 -o out.xlsx", ".npz or .csv"),
        ("ising --grid 8x8 --output=", "empty"),
        ("ising --grid 8x8 -o nowhere/out.npz", "no directory"),
        ("ising --graph nowhere.csv", "cannot read nowhere.csv"),
        ("ising --grid 4 --clamp 7=1", "'7' is not a vertex"),
        ("ising --grid 4 --clamp 1=1 --clamp 1=-1", "two values"),
        ("ising --grid 4 --distributed", "-o DIR/"),
        ("ising --grid 4 --distributed -o run/", "--seed"),
        ("ising --grid 4 --processes 2", "together"),
        ("domino --grid 3x3", "cannot be tiled"),
        ("domino --grid 2x2 --two-periodic -1", "not negative"),
        ("lozenge --boundary 0:2,2:2,4:2", "cannot be tiled"),
        ("potts --grid 4 -q 3 --field 0,1", "each of the 3 colours"),
        ("potts --grid 4 -q 3 --field 1", "does nothing"),
        ("ising --grid 8x8 --plot out.bmp", ".png"),
    ],
)
def test_errors_are_one_line_and_come_before_sampling(cli, line, message, monkeypatch):
    monkeypatch.setattr("jaxcftp.driver.job.Job.fill", lambda *_: pytest.fail("sampled"))
    assert message in cli(line, fails=True)
    assert cli.notes.count("\n") == 1


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxcftp", "ising", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "--beta" in done.stdout and "argparse" in imported and "jax" not in imported


def test_parts_add_up_to_the_whole():
    x, summary = 1e6 + np.arange(100.0) ** 2, Summary()
    for part in np.split(x, [1, 30]):
        summary.add({"x": part})
    truth = {"mean": x.mean(), "standard_error": stats.sem(x)}
    assert summary.statistics()["x"] == pytest.approx(truth)


def test_potts_and_the_method(cli):
    facts = cli("potts --grid 4 -q 3 --beta 1 -n 2000 --seed 0 --plot out.png")
    energy = facts["statistics"]["energy per site"]
    assert abs(energy["mean"] + 0.75 * np.e / (np.e + 2)) < 5 * energy["standard_error"]
    assert cli(f"{ISING} --method random_site")["method"] == "random_site"


@pytest.mark.parametrize(
    "line, name, truth",
    [
        ("hardcore --grid 2 --fugacity 2", "density", 0.4),
        ("lozenge --sides 1x1x2 -q 2", "share of the box filled", 5 / 7),
        ("lozenge --boundary 0:1,1:1,2:1,3:1,4:1,5:1 -q 2", "cubes", 2 / 3),
        ("domino --grid 2x2 --weights 2 1", "share horizontal", 4 / 5),
        ("blumecapel --grid 2 --delta 1 --clamp 0=0", "share of 0", 0.5 + 0.5 / (1 + 2 / np.e)),
        ("asm --order 3", "number of -1s", 1 / 7),
        ("domino --grid 2x3 --method flips", "share horizontal", 4 / 9),
    ],
)
def test_the_other_models(cli, line, name, truth):
    found = cli(f"{line} -n 4000 --seed 0 --plot out.png")["statistics"][name]
    assert abs(found["mean"] - truth) < 5 * found["standard_error"] < 0.05
    assert imread("out.png").std() > 0.02


def test_a_chain_file_with_labels(cli):
    Path("weather.csv").write_text(",=dry,wet\n=dry,5,5\nwet,7,0\n")
    dry = cli("chain weather.csv -n 4000 --seed 0 -o out.csv --plot out.png")["statistics"][
        "P(=dry)"
    ]
    assert "counts" in cli.notes
    header, *rows = Path("out.csv").read_text("utf-8-sig").split()
    seen = np.array(rows) == "'=dry"
    assert header == "state" and dry == pytest.approx(
        {"mean": seen.mean(), "standard_error": stats.sem(seen)}
    )
    assert abs(dry["mean"] - 2 / 3) < 5 * dry["standard_error"]


def test_a_graph_file_with_a_field_and_clamps(cli):
    Path("edges.txt").write_text("b a 1.5\na c -1\nc d 1\n")
    Path("field.csv").write_text("a,0.5\nb,-1\nc,0\nd,2\n")
    Path("held.csv").write_text("d,0\n")
    line = "ising --graph edges.txt --field field.csv --values 0,1 --clamp c=1 --clamp held.csv"
    cli(f"{line} -n 500 --seed 0 --method heat_bath -o out.csv --plot out.png")
    graph = jaxcftp.Graph([(0, 1), (1, 2), (2, 3)], weights=[1.5, -1, 1])
    options = {"values": (0, 1), "clamp": {2: 1, 3: 0}, "method": "heat_bath"}
    truth = jaxcftp.sample(jaxcftp.Ising(graph, 1, [-1, 0.5, 0, 2], **options), 0, 500).samples
    assert Path("out.csv").read_text().startswith("b,a,c,d\n")
    np.testing.assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1), truth)


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0\n0.5 0 0\n",
        "Evidence,,,\nvertex,red,green,blue\nb,0.5,0,0\na,0,1,0\n",
        "\ufeff;0;1;2\r\na;0;1;0\r\nb;0,5;0;0\r\n",
    ],
)
def test_a_potts_field_from_a_table(cli, text):
    Path("edges.txt").write_text("a b\n")
    Path("field.csv").write_text(text, "utf-8", newline="")
    cli("potts --graph edges.txt -q 3 --field field.csv -n 500 --seed 0 -o out.npz")
    truth = jaxcftp.Potts(jaxcftp.Graph([(0, 1)]), 3, 1, [[0, 1, 0], [0.5, 0, 0]])
    np.testing.assert_array_equal(
        jaxcftp.io.load("out.npz").samples, jaxcftp.sample(truth, 0, 500).samples
    )


def test_a_gap_in_the_first_row_of_a_potts_field_is_not_taken_for_a_header(cli):
    Path("field.csv").write_text("0,NA,0\n1,0,0\n")
    assert "missing for vertex 0" in cli("potts --grid 2 -q 3 --field field.csv", fails=True)


def test_an_infinite_field_needs_betas_of_one_sign(cli):
    Path("field.txt").write_text("inf\n0\n")
    assert "one sign" in cli("ising --grid 2 --field field.txt --beta=-1,1", fails=True)


def test_several_values_of_beta(cli, tmp_path, capsys):
    line = "ising --grid 3 --seed 0 -n 4000 --method heat_bath"
    found = cli(f"{line} --beta 0.1:0.5:3 -o a.npz --plot a.png")
    assert found["beta"] == [0.1, 0.3, 0.5] and (tmp_path / "a.png").exists()
    for beta, each in zip(found["beta"], found["statistics"], strict=True):
        mean, error = each["energy per site"].values()
        assert abs(mean + 2 / 3 * np.tanh(beta)) < 5 * error
    assert main(f"{line} --beta 0.1,0.3,0.5 -o a.csv".split()) == 0
    assert "beta 0.3" in capsys.readouterr().out
    table, saved = np.loadtxt("a.csv", delimiter=",", skiprows=1), jaxcftp.io.load("a.npz")
    np.testing.assert_array_equal(table[:, 1:].reshape(3, 4000, 3), saved.samples)
    assert table[::4000, 0].tolist() == found["beta"]
    assert "one --beta" in cli(f"{line} --beta 0.1,0.2 -o run/", fails=True)


@pytest.mark.slow
def test_several_values_of_beta_are_drawn_in_blocks(cli, monkeypatch):
    line = "ising --grid 3 --seed 0 -n 100 --method heat_bath --beta 0.1,0.5 -o"
    cli(line, "whole.csv")
    sizes, draw = [], sweep.sample_rows
    monkeypatch.setattr(sweep, "_BLOCK_BYTES", 32 * 16)
    monkeypatch.setattr(sweep, "sample_rows", lambda *args: sizes.append(args[3]) or draw(*args))
    cli(line, "blocks.csv")
    assert sizes == [32, 32, 32, 4]
    assert Path("blocks.csv").read_text() == Path("whole.csv").read_text()


def test_strauss_writes_a_row_for_each_point(cli, tmp_path):
    found = cli(
        "strauss --intensity 100 --gamma 0.5 --reach 0.05 -n 4000 --seed 0 -o a.csv --plot a.png"
    )
    table, samples = pd.read_csv("a.csv"), jaxcftp.sample(jaxcftp.Strauss(100, 0.5, 0.05), 0, 4000)
    assert list(table) == ["sample", "x", "y"] and (tmp_path / "a.png").exists()
    assert found["statistics"]["points"]["mean"] == pytest.approx(len(table) / 4000)
    last = table[table["sample"] == 3999].to_numpy(np.float32)[:, 1:]
    np.testing.assert_array_equal(last, samples.samples[-1][: len(last)])
    jaxcftp.io.save("b.csv", samples, points=True)
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


def test_a_uai_file_with_evidence(cli):
    Path("model.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 3 2 2")
    found = cli("markov model.uai --clamp 0=0 -n 4000 --seed 0 --plot a.png")["statistics"]
    assert abs(found["share of 1"]["mean"] - 3 / 8) < 5 * found["share of 1"]["standard_error"]


@pytest.mark.parametrize(
    "window, area",
    [
        ("--polygon plot.csv --hole pond.txt", 7.5),
        ("--polygon plot.json", 8),
        ("--window -4:0x1:3", 8),
    ],
)
@pytest.mark.slow_except("--polygon plot.csv --hole pond.txt-7.5")
def test_a_window_in_the_users_coordinates(cli, window, area):
    Path("plot.csv").write_text('"","Y","X"\n"1",1,-4\n"2",1,0\n"3",5,0\n')
    Path("pond.txt").write_text("-2 2\n-1 2\n-1 3\n")
    Path("plot.json").write_text('{"type": "Polygon", "coordinates": [[[-4, 1], [0, 1], [0, 5]]]}')
    line = f"strauss --intensity 2 --gamma 1 --reach 0.1 {window} -n 4000 --seed 0"
    found = cli(f"{line} -o a.csv --plot a.png")["statistics"]["points"]
    assert abs(found["mean"] - 2 * area) < 5 * found["standard_error"]
    table = pd.read_csv("a.csv")
    assert table.x.between(-4, 0).all() and table.y.between(1, 5).all()
