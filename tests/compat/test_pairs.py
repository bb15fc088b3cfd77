"""Released clients with today's servers, and the reverse. scripts/check-compat runs this."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PROGRAMS = {"released": Path(os.environ["RINGPORT_RELEASED"]), "today": Path(sys.executable).parent}
GRAPH = """
cells.n.value = 3
cells.config.value = {}
cells.files.type = "deep"
transformers.square = { inputs = ["n"], shell = "echo $((n * n)) > RESULT", type = "int" }
transformers.twice = { inputs = ["n"], worker = "double", version = "1" }
"""
SERVE = "ringport", "serve", "--admin-token-file=admin"


class Pair:
    """The programs of one release as servers, and those of the other as their clients."""

    def __init__(self, servers, clients, link):
        self.servers, self.clients, self.link = PROGRAMS[servers], PROGRAMS[clients], link

    @contextlib.contextmanager
    def serve(self, program, *arguments):
        command = [self.servers / program, *arguments, "db,tcp://127.0.0.1:0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                address = server.stdout.readline().strip().removeprefix("listening on ")
                yield address.split(",")[["shm", "tcp"].index(self.link)]
            finally:
                server.terminate()

    def run(self, program, *arguments):
        command = [self.clients / program, *arguments]
        return subprocess.run(
            command, stdout=subprocess.PIPE, text=True, check=True, timeout=60
        ).stdout


@pytest.fixture(params=["shm", "tcp"])
def link(request):
    return request.param


@pytest.fixture(params=["released server", "released client"])
def pair(request, link, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RINGPORT_DIR", str(tmp_path / "names"))
    monkeypatch.setenv("RINGPORT_TOKEN", "ordinary")
    Path("admin").touch(0o600)
    Path("admin").write_text("admin")
    Path("graph.toml").write_text(GRAPH)
    releases = ["released", "today"]
    return Pair(*(releases if request.param == "released server" else releases[::-1]), link)


@pytest.mark.parametrize("client", ["calls", "groups", "graph"])
def test_python_and_the_command(pair, client):
    with pair.serve(*SERVE, "--graph=graph.toml") as address:
        pair.run("python", HERE / "clients.py", client, address)


def test_python_and_python(pair):
    with pair.serve("python", HERE / "server.py") as address:
        pair.run("python", HERE / "clients.py", "uploads_and_channels", address)


@pytest.mark.parametrize("pair", ["released server"], indirect=True)
def test_what_is_new_in_a_client_costs_no_call(pair):
    with pair.serve(*SERVE) as address:
        pair.run("python", HERE / "clients.py", "reconnecting_with_metadata", address)


def test_the_command_and_the_command(pair):
    with pair.serve(*SERVE, "--graph=graph.toml") as address:
        for stage in "deflate", "zstd":
            text = "again " * 1000
            assert (
                pair.run("ringport", "call", address, "echo", text, f"--compress={stage}") == text
            )
        admin = "--token-file=admin"
        assert pair.run("ringport", "sessions", address, admin, "--json").strip() == "[]"
        pair.run("ringport", "groups", "send", address, "jobs", "one")
        assert pair.run("ringport", "groups", "receive", address, "jobs", "--count=1") == "one\n"
        pair.run("ringport", "graph", "set", address, "n=5", "config.size=2", admin)
        assert pair.run("ringport", "graph", "get", address, "square") == "25"


def test_a_job_runs_on_a_peer(pair):
    Path("graph.toml").write_text("transformers.t.shell = 'printf $PPID > RESULT'")
    with pair.serve(*SERVE, "--allow-jobs", "--state=peer") as address:
        options = "--print=t", f"--peer={address}", "--peer-token-file=admin"
        runner = pair.run("ringport", "graph", "run", "graph.toml", *options)
        assert b"--allow-jobs" in Path(f"/proc/{runner}/cmdline").read_bytes()


@pytest.mark.parametrize("pair", ["released server"], indirect=True)
def test_a_released_peer_is_warned_of_and_its_doubtful_result_is_computed_again(pair, capfd):
    script = r'printf "#!/bin/sh\necho ran" > RESULT; chmod +x RESULT'
    Path("graph.toml").write_text(f"transformers.t = {{ shell = '{script}', output = 'tool' }}")
    with pair.serve(*SERVE, "--allow-jobs", "--state=peer") as address:
        options = f"--peer={address}", "--peer-token-file=admin"
        pair.run("ringport", "graph", "run", "graph.toml", *options)
    assert "a peer is of release 0.1.0" in capfd.readouterr().err
    assert os.access("tool", os.X_OK)


@pytest.mark.parametrize("pair", ["released server"], indirect=True)
def test_a_released_journal_keeps_an_edit_of_a_value_whose_keys_were_sorted(pair, link):
    Path("graph.toml").write_text("cells.config.value = { z = 1, a = 2 }")
    with pair.serve(*SERVE, "--graph=graph.toml") as address:
        pair.run("ringport", "graph", "set", address, "config.z=5", "--token-file=admin")
    with Pair("today", "today", link).serve(*SERVE, "--graph=graph.toml") as address:
        assert pair.run("ringport", "graph", "get", address, "config.z") == "5"
