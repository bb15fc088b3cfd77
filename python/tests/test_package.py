"""What the installed wheel brings: its files, its types, its command and its manual."""

import importlib.metadata
import re
import signal
import subprocess
import sys

import pytest
import ringport
from support import COMMAND, PYTHON, REPOSITORY, TESTS, Process, ServerProcess

MANUAL = (REPOSITORY / "docs/python.md").read_text()
GRAPH_SECTION = MANUAL.partition("\n## The cell graph\n")[2].partition("\n## ")[0]


def examples(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_wheel_holds_the_package_and_nothing_else():
    wheel = importlib.metadata.distribution("ringport")
    installed = {str(file) for file in wheel.files if file.suffix != ".pyc"}
    installed = {name for name in installed if ".dist-info/" not in name}
    source = REPOSITORY / "python"
    modules = {str(file.relative_to(source)) for file in source.glob("ringport/**/*.py")}
    others = {"ringport/py.typed", "ringport/_native.pyi", "ringport/_native.abi3.so"}
    commands = {"../../../bin/ringport", "../../../bin/ringport-serve"}
    assert installed == modules | others | commands
    assert "Tag: cp311-abi3-" in wheel.read_text("WHEEL")
    assert wheel.version == ringport.__version__
    assert wheel.locate_file("ringport/__init__.py").samefile(ringport.__file__)


def test_the_manuals_examples_run(tmp_path):
    """The first is the server that the others call."""
    server, *clients = examples(MANUAL.replace(GRAPH_SECTION, ""))
    with Process(*PYTHON, "-c", server, cwd=tmp_path) as worker:
        assert worker.line() == "listening on model"
        for client in clients:
            with Process(*PYTHON, "-c", client, cwd=tmp_path) as process:
                process.finish()
        worker.signal(signal.SIGTERM)
        assert worker.wait() == 0


def test_the_manuals_graph_examples_run(tmp_path):
    (tmp_path / "sheet.toml").write_text(*examples(GRAPH_SECTION, "toml"))
    worker_code, client_code = examples(GRAPH_SECTION)
    with Process(COMMAND, "serve", "sheet", "--graph", "sheet.toml", cwd=tmp_path) as server:
        assert server.line() == "listening on sheet"
        with Process(*PYTHON, "-c", worker_code) as worker:
            assert worker.line() == "registered"
            with Process(*PYTHON, "-c", client_code) as client:
                client.finish()
            worker.signal(signal.SIGTERM)
            worker.finish()


def test_the_manuals_examples_and_typical_code_pass_mypy(tmp_path):
    for number, example in enumerate(examples(MANUAL)):
        (tmp_path / f"example_{number}.py").write_text(example)
    cache = REPOSITORY / "target/mypy-users"
    command = [sys.executable, "-m", "mypy", "--strict", f"--cache-dir={cache}", "."]
    (tmp_path / "typical.py").write_text((TESTS / "typical.py").read_text())
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout


def test_the_command_calls_a_python_server(worker_address):
    with Process(COMMAND, "call", worker_address, "words", "a b") as call:
        assert call.finish() == ["abdone"]


def test_the_command_fails_in_one_line():
    with Process(COMMAND, "call", "absent", "echo", b"\xff") as call:
        assert call.wait() == 1
        assert len(call.stderr().splitlines()) == 1
    with Process(sys.executable, "-m", "ringport", "nonsense") as mistake:
        assert mistake.wait() == 2
        assert "`ringport --help`" in mistake.stderr()


def test_ctrl_c_cancels_the_commands_call(worker_address, witness):
    with Process(COMMAND, "call", worker_address, "hang", witness.tag) as call:
        witness.saw("started")
        call.signal(signal.SIGINT)
        assert call.wait() == 130
        assert "Traceback" not in call.stderr()
    witness.saw("ended")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_commands_server(stop):
    with ServerProcess(COMMAND, "serve") as server:
        server.signal(stop)
        assert server.finish() == []


def test_the_demo_runs_even_beside_a_module_of_the_same_name(tmp_path):
    (tmp_path / "ringport.py").write_text("raise SystemExit('the wrong ringport')")
    with Process(COMMAND, "demo", cwd=tmp_path) as demo:
        assert "TCP" in "\n".join(demo.finish())
