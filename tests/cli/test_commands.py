import csv
import io
import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from queue import SimpleQueue

import pytest

from botorch_levelset import Study
from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.summary import Summary
from botorch_levelset.cli import main
from tests.cli.conftest import SAMPLES
from tests.running.test_program import is_alive

ROOT = SAMPLES.parents[1]
COMMAND = [sys.executable, "-m", "botorch_levelset"]


def line_study(**options):
    return Study({"x": (0, 1)}, 0.25, model="KrigingGP", path="s.db", seed=0, **options)


def test_the_readme_shows_the_sample_files():
    for name in ("ward.toml", "ward.sh"):
        assert (SAMPLES / name).read_text() in (ROOT / "README.md").read_text()


@pytest.mark.parametrize("name", ["", *main.commands])
def test_help_shows_an_example(name, levelset):
    assert f"levelset {name or 'new'} ward.db" in levelset(f"{name} --help").stdout


def test_a_study_by_sheets(levelset):
    levelset("new ward.db ward.toml")
    assert "no answer yet" in levelset("status ward.db").stdout
    assert "no results yet" in levelset("predict ward.db cases.csv", 1)
    levelset("ask ward.db -n 30 -o next.csv")
    rows = list(csv.DictReader(io.StringIO(Path("next.csv").read_text())))
    assert [*rows[0]] == ["id", "arrivals", "doctors", "triage", "seed", "wait"]
    for row in rows[:-1]:
        row["wait"] = 15 * float(row["arrivals"]) / int(row["doctors"])
    Path("next.csv").write_text(
        "\n".join(",".join(map(str, r)) for r in [rows[0], *map(dict.values, rows)])
    )
    assert "not told yet" in levelset("ask ward.db -o next.csv", 2)
    assert "29 new result(s)" in levelset("tell ward.db next.csv").stdout
    assert "0 new result(s)" in levelset("tell ward.db next.csv").stdout

    Path("cases.csv").write_text(Path("cases.csv").read_text() + "Rush,12,2,none\n")
    said = levelset("predict ward.db cases.csv")
    assert "such as row 5, are outside" in said.stderr
    cases = list(csv.DictReader(io.StringIO(said.stdout)))[:3]
    assert [each["case"] for each in cases] == ["Monday", "Night", "Flu season"]
    assert [float(each["mean"]) for each in cases] == pytest.approx([23.75, 21.25, 34.5], abs=0.7)
    assert [round(float(each["probability"])) for each in cases] == [1, 1, 0]

    levelset("correct ward.db 1 -3.5")
    assert "and is now 4.0" in levelset("correct ward.db 2 wait=4").stdout
    levelset("discard ward.db 3")
    assert "Cancelled 1" in levelset("cancel ward.db").stdout
    runs = list(csv.DictReader(io.StringIO(levelset("export ward.db").stdout)))
    assert [each["wait"] for each in runs[:2]] == ["-3.5", "4.0"]
    assert (runs[2]["status"], runs[-1]["status"]) == ("discarded", "cancelled")


def test_status_fits_again_only_after_a_result_or_a_revision(levelset, monkeypatch):
    study, fits, summary = line_study(), [], Answer.summary.func
    monkeypatch.setattr(Answer, "summary", property(lambda of: fits.append(1) or summary(of)))

    def status(count):
        answer = json.loads(levelset("status s.db --json").stdout)
        assert len(fits) == count
        return answer

    levelset("run s.db --budget 10 -- awk 'BEGIN { print {x} ^ 2 }'")
    assert status(1)["volume"]["estimate"] == pytest.approx(0.5, abs=0.01)
    X = study.ask(2)
    assert status(1)["runs"]["pending"] == 2
    script = "import sys; from botorch_levelset.cli import main\n"
    script += "for line in (['--help'], ['status', 's.db']): main(line, standalone_mode=False)\n"
    script += "sys.exit(bool({'torch', 'numpy'} & {*sys.modules}))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, "Runs: 10 finished, 2 pending" in done.stdout) == (0, True)

    monkeypatch.setattr(
        Answer, "summary", property(lambda _: fits.append(1) or Summary("Another."))
    )
    changes = [
        lambda: study.tell(X[0], 0.3),
        lambda: study.fail(X[1]),
        study.retry,
        lambda: study.correct(1, 0.1),
        lambda: study.discard(2),
        lambda: study.revise(threshold=0.5),
        lambda: Path(".s.db.answer").write_text('{"key": 1'),
    ]
    for count, change in enumerate(changes, 2):
        change()
        assert status(count) == status(count)


def test_a_wild_result_is_named(levelset):
    study = line_study()
    study.tell(X := study.ask(12), X * X.new_tensor([1] * 11 + [1e4])[:, None])
    assert "in run 12: over 50 times as far out" in levelset("status s.db").stdout


def test_an_output_that_a_sheet_lacks(levelset):
    Study({"x": (0, 1)}, target="wait <= 1 and cost <= 1", path="s.db")
    Path("r.csv").write_text("id,x,wait,costs\n1,0.5,2,3")
    assert "no column 'cost', but has 'costs'" in levelset("tell s.db r.csv", 2)
    Path("r.csv").write_text("id,x,wait\n1,0.5,2")
    assert "and 1 lack an output" in levelset("tell s.db r.csv").stdout
    Path("r.csv").write_text("id,x,wait,cost\n1,0.5,2,3")
    assert "1 new result(s)" in levelset("tell s.db r.csv").stdout


def test_a_file_of_the_first_format(levelset):
    Path("old.db").write_bytes((ROOT / "tests/storage/format-1.db").read_bytes())
    assert len(levelset("export old.db").stdout.splitlines()) > 5


def test_exit_codes(levelset):
    study = line_study()
    Path("junk.db").write_text("no database")
    before = Path("s.db").read_bytes()
    for line, code, message in [
        ("status none.db", 2, "no study at none.db"),
        ("status junk.db", 3, "not a study"),
        ("new s.db ward.toml", 2, "exists"),
        ("tell s.db none.csv", 2, "none.csv: No such file"),
        ("tell results.csv s.db", 2, "The study comes first"),
        ("ask s.db -n 0", 2, "range"),
        ("ask s.db -o nowhere/next.csv", 2, "Cannot write"),
        ("export s.db -o s.db", 2, "would be lost"),
        ("report s.db -o s.db", 2, "would be lost"),
        ("run s.db --budget 3 -- ./none {x}", 2, "no program './none'"),
        ("run s.db --budget 3 -- ward.sh {x}", 2, "Write ./ward.sh"),
        ("run s.db --budget 3 -- ./ward.toml", 2, "chmod"),
        ("run s.db --budget 3 -- echo {z}", 2, r"no input \{z\}"),
        ("run s.db --budget 3 --timeout 0 -- echo {x}", 2, "positive"),
        ("export s.db -o ward.toml", 2, "--force"),
        ("correct s.db 1 2,5", 2, "decimal point"),
        ("discard s.db 7", 2, "no run with the id 7"),
    ]:
        assert re.search(message, levelset(line, code))
    assert Path("s.db").read_bytes() == before
    said = levelset(
        "run s.db --budget 30 -- sh -c 'printf \"\\033[2Jno licence\" >&2; exit {id}' {x}", 1
    )
    assert "'levelset retry'" in said
    assert r"exit code 1. \x1b[2Jno licence" in said
    assert "Queued 10" in levelset("retry s.db").stdout
    assert not len(study.failed)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


HANGS = "if [ {id} -gt 2 ]; then sleep 600 & echo $! > ../../{id}.pid; wait; fi; echo {x}"


def children():
    return [int(text) for each in Path().glob("*.pid") if (text := each.read_text())]


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 2), (signal.SIGTERM, 1)])
def test_an_interrupt_ends_the_children_and_the_study_resumes(number, workers, levelset):
    study = line_study()
    line = [*COMMAND, "run", "s.db", "--budget=5", f"--workers={workers}", "--", "sh", "-c", HANGS]
    # A test runner in the background may ignore Ctrl-C, and pass that on.
    line = ["env", "--default-signal=INT", *line] if sys.platform == "linux" else line
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as driver:
        wait_for(lambda: len(children()) == workers)
        driver.send_signal(number)
        assert driver.communicate(timeout=30)[1].startswith("Interrupted")
    assert driver.returncode == 130
    wait_for(lambda: not any(map(is_alive, children())))
    assert study.history()["status"] == ["finished"] * 2 + ["pending"] * workers
    study.run(lambda x: x, 5, progress=False)
    assert study.history()["id"] == [1, 2, 3, 4, 5]


def test_a_cluster_does_the_runs_and_an_interrupt_reaches_it(levelset, monkeypatch):
    from distributed import LocalCluster

    study, here = line_study(), {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **here) as cluster:
        where = f"--scheduler {cluster.scheduler_address}"
        monkeypatch.setattr(Answer, "summary", property(lambda _: Summary("Done.")))
        levelset(f"run s.db --budget 2 {where} -- echo {{x}}")
        assert study.Y.equal(study.X)
        assert cluster.scheduler.n_tasks == 2

        class Interrupted(SimpleQueue):
            def get(self):
                wait_for(lambda: len(children()) == 2)
                raise KeyboardInterrupt

        monkeypatch.setattr("botorch_levelset.running.executors.SimpleQueue", Interrupted)
        levelset(f"run s.db --budget 9 {where} -- sh -c '{HANGS}'", 130)
        wait_for(lambda: not any(map(is_alive, children())))
    assert len(study.pending) == 2
    monkeypatch.setattr("botorch_levelset.cli.executors.PATIENCE", 0.2)
    assert "No Dask scheduler" in levelset(f"run s.db --budget 9 {where} -- echo {{x}}", 1)


def test_the_manuals_slurm_cluster_makes_a_job_script():
    from dask_jobqueue.slurm import SLURMJob

    (options,) = re.findall(r"SLURMCluster\((.*)\)", (ROOT / "docs/command.md").read_text())
    script = eval(f"SLURMJob('tcp://127.0.0.1:1', {options})", {"SLURMJob": SLURMJob}).job_script()
    assert "--cpus-per-task=4" in script
    assert "--nthreads 4" in script


def test_failed_and_infinite_runs_by_sheets(levelset):
    settings = 'threshold = 0.25\nmodel = "KrigingGP"\nfailure_values = [-1]\n[inputs]\nx = [0, 1]'
    Path("s.toml").write_text(settings)
    results = ["-inf", *(k / 40 for k in range(1, 22)), "Inf", "Infinity", *[-1] * 16]
    Path("r.csv").write_text("x,y\n" + "\n".join(f"{k / 40},{y}" for k, y in enumerate(results)))
    levelset("new s.db s.toml")
    assert "24 new result(s), 16 new failure(s)" in levelset("tell s.db r.csv").stdout
    status = json.loads(levelset("status s.db --json").stdout, parse_constant=pytest.fail)
    assert status["unknown"] == pytest.approx(0.41, abs=0.02)
    assert re.search(r'4\d.*% of the inputs .* unknown.*"outside"', " ".join(status["warnings"]))
    Path("c.csv").write_text("x\n0.9")
    (row,) = csv.DictReader(io.StringIO(levelset("predict s.db c.csv --of y").stdout))
    assert (float(row["probability"]), float(row["success"])) == pytest.approx((0.5, 0), abs=0.02)

    levelset("export s.db -o all.csv")
    levelset("new copy.db s.toml")
    levelset("tell copy.db all.csv")
    assert "0.0,-inf,finished" in Path("all.csv").read_text()
    assert Study.load("copy.db").history()["y"] == Study.load("s.db").history()["y"]
    Path("s.toml").write_text(settings.replace("failure_values = [-1]", 'failures = "inside"'))
    assert "40 finished" in levelset("revise s.db s.toml").stdout
