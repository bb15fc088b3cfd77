"""The command `ringport-serve`, and the example that puts a web app in front of it."""

import contextlib
import http.client
import json
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import ringport
from support import PATIENCE, REPOSITORY, Process, both_links, entry, eventually, unique

SERVE = str(Path(sys.executable).with_name("ringport-serve"))
MODULE = """
import os

def who(request):
    return f"{VERSION} {os.getpid()}".encode()

def until_stopping(request):
    yield b"running"
    request.wait_stopping(None)
    return b"finished"

services = {"who": who, "until_stopping": until_stopping}
"""


@pytest.fixture(autouse=True)
def no_stale_bytecode(monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


def write_module(folder, version):
    (folder / "app.py").write_text(f"VERSION = {version!r}\n{MODULE}")


def start(folder, *options):
    return Process(SERVE, "app", both_links(), *options, cwd=folder)


def workers(client):
    """The version of each worker that a round of calls reaches, by its pid."""
    answers = [client.call("who", idempotent=True).decode().split() for _ in range(8)]
    return {int(pid): version for version, pid in answers}


def test_an_interceptor_is_named_like_the_services(tmp_path):
    write_module(tmp_path, "one")
    guard = "import ringport\ndef intercept(request): raise ringport.DeniedError(request.service)"
    (tmp_path / "guard.py").write_text(guard)
    with (
        start(tmp_path, "--intercept=guard") as command,
        ringport.connect(command.line().removeprefix("listening on ")) as client,
        pytest.raises(ringport.DeniedError, match="who"),
    ):
        client.call("who")
    with start(tmp_path, "--intercept=app:VERSION") as command:
        assert command.wait() == 1 and "must be a function, not a str" in command.stderr()


def test_workers_are_replaced_one_by_one_and_a_broken_module_leaves_the_old(tmp_path, link):
    write_module(tmp_path, "one")
    with start(tmp_path, "--workers=2") as command:
        address = entry(command.line().removeprefix("listening on "), link)
        with ringport.connect(address, balance=True) as client:
            eventually(lambda: list(workers(client).values()) == ["one", "one"])
            (tmp_path / "app.py").write_text("raise RuntimeError('broken')")
            command.signal(signal.SIGHUP)
            eventually(lambda: "the old workers stay" in command.stderr())
            assert "RuntimeError: broken" in command.stderr()
            assert list(workers(client).values()) == ["one", "one"]

            write_module(tmp_path, "two")
            command.signal(signal.SIGHUP)
            while list(workers(client).values()) != ["two", "two"]:
                children = Path(f"/proc/{command.pid}/task/{command.pid}/children").read_text()
                assert 2 <= len(children.split()) <= 3
                client.call("who")

            victim = min(workers(client))
            os.kill(victim, signal.SIGKILL)
            eventually(lambda: len(now := workers(client)) == 2 and victim not in now)
            running = client.stream("until_stopping")
            assert running.next_record() == b"running"
            command.signal(signal.SIGTERM)
            assert (running.wait(), command.wait()) == (b"finished", 0)


def test_workers_end_with_a_supervisor_that_is_killed(tmp_path):
    write_module(tmp_path, "one")
    with start(tmp_path, "--max-message=2KiB") as command:
        address = command.line().removeprefix("listening on ")
        with ringport.connect(address) as client:
            assert client.max_message == 2048
            command.child.kill()
            eventually(lambda: not client.is_connected)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["absent", "db"], 1, "there is no module `absent`"),
        (["app:absent", "db"], 1, "has no `absent`"),
        (["app:VERSION", "db"], 1, "must give a dict of functions, not a str"),
        (["app", "a b"], 1, "invalid address"),
        (["app.py", "db"], 2, "such as model:services"),
        (["app", "db", "--workers=0"], 2, "from 1 to 512"),
        (["app", "db", "--max-message=lots"], 2, "such as 64KiB"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_restarted(tmp_path, arguments, code, words):
    write_module(tmp_path, "one")
    with Process(SERVE, *arguments, cwd=tmp_path) as command:
        assert command.wait() == code
        assert command.stderr().count(words) == 1 and "Traceback" not in command.stderr()


def test_workers_take_the_socket_that_systemd_holds(tmp_path, monkeypatch):
    write_module(tmp_path, "one")
    path, name = str(tmp_path / "db"), unique()
    activator = "systemd-socket-activate", f"--listen={path}", f"--setenv=NOTIFY_SOCKET=@{name}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(PATIENCE)
        with (
            Process(*activator, SERVE, "app", path, "--workers=2", cwd=tmp_path) as command,
            ringport.connect(path, balance=True) as client,
        ):
            assert manager.recv(64) == b"READY=1\n"
            eventually(lambda: len(workers(client)) == 2)
            command.signal(signal.SIGTERM)
            assert command.wait() == 0


def test_the_examples_web_app_fails_no_request_while_its_model_restarts(private_folder):
    def get():
        with contextlib.closing(http.client.HTTPConnection(*place, PATIENCE)) as browser:
            browser.request("GET", "/score?text=a+great+day")
            response = browser.getresponse()
            assert response.status == 200
            answer = json.load(response)
        assert answer["score"] == 2
        return answer["model_pid"]

    def load():
        while not is_over.is_set():
            seen.add(get())

    def await_new_models(count):
        before = len(seen)
        eventually(lambda: len(seen) >= before + count or any(it.done() for it in loads))

    def model():
        return Process(SERVE, "model", "model", "--workers=2", cwd=example)

    example, is_over, seen = REPOSITORY / "examples/model_server", threading.Event(), set()
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        place = listener.getsockname()
        options = "--preload", "--workers=2", "--worker-class=uvicorn_worker.UvicornWorker"
        gunicorn = sys.executable, "-m", "gunicorn", "web:app", f"--bind=fd://{listener.fileno()}"
        stack.enter_context(Process(*gunicorn, *options, cwd=example, pass_fds=[listener.fileno()]))
        pool = stack.enter_context(ThreadPoolExecutor())
        loads = [pool.submit(load) for _ in range(4)]
        first = stack.enter_context(model())
        stack.callback(is_over.set)
        await_new_models(2)
        first.signal(signal.SIGHUP)
        await_new_models(2)
        os.kill(get(), signal.SIGKILL)
        await_new_models(1)
        first.signal(signal.SIGTERM)
        assert first.wait() == 0
        stack.enter_context(model())
        await_new_models(2)
        is_over.set()
        assert [it.result() for it in loads] == [None] * 4
