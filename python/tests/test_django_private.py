"""The private broker: one for a project, started on demand, detached, and gone when unused."""

import contextlib
import os
import signal
import subprocess
import types
from pathlib import Path

import pytest
from channels.exceptions import InvalidChannelLayerError
from django_support import await_exit, pid_at, sockets_in, with_layer
from ringport.django import ChannelLayer, _private
from support import python

pytestmark = pytest.mark.usefixtures("private_folder")

USE = """
    async_to_sync(layer.send)("jobs", {})
    print(layer.address)
"""
REPORT_FAILURES = """
    import logging
    logging.disable()
    for attempt in (layer.send("jobs", {}), layer.receive("jobs")):
        try:
            asyncio.run(attempt)
        except ringport.Error as error:
            print(error)
"""


def test_processes_that_start_at_once_meet_in_one_broker(private_folder):
    program = """
        print("ready")
        input()
        async_to_sync(layer.send)("jobs", {"pid": os.getpid()})
    """
    with contextlib.ExitStack() as stack:
        racers = [stack.enter_context(with_layer({}, program)) for _ in range(6)]
        for racer in racers:
            racer.line()
        for racer in racers:
            racer.tell()
        for racer in racers:
            racer.finish()
    with with_layer(
        {}, 'for _ in range(6): print(asyncio.run(layer.receive("jobs"))["pid"])'
    ) as it:
        assert sorted(map(int, it.finish())) == sorted(racer.pid for racer in racers)
    [socket] = sockets_in(private_folder)
    assert Path(f"{socket}.log").read_text() == ""


def test_the_broker_keeps_nothing_of_its_starter():
    before = """
        os.set_inheritable(os.memfd_create("leak"), True)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    """
    after = """
        try:
            os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            print("no child")
        input()
    """
    with with_layer({}, before, USE, after) as starter:
        broker = pid_at(starter.line())
        assert starter.line() == "no child"
        assert os.getsid(broker) not in (os.getsid(starter.pid), broker)
    process = Path(f"/proc/{broker}")
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    assert int(status["SigBlk"], 16) == 0
    assert int(status["SigIgn"], 16) & 1 << signal.SIGHUP - 1 == 0
    assert os.readlink(process / "cwd") == "/"
    assert b"RINGPORT_TOKEN" not in (process / "environ").read_bytes()
    assert not [file for file in (process / "fd").iterdir() if "leak" in str(file.resolve())]


def test_the_broker_exits_when_unused(private_folder):
    hurry = "ringport.django._private.IDLE_TIME = 1"
    with with_layer({"expiry": 1}, hurry, USE, "input()") as user:
        broker = pid_at(user.line())
    await_exit(broker)
    assert sockets_in(private_folder) == []


def test_a_waiting_consumer_replaces_a_killed_broker():
    program = """
        channel = async_to_sync(layer.new_channel)()
        async_to_sync(layer.group_add)("room", channel)
        print(layer.address)
        print(async_to_sync(layer.receive)(channel))
    """
    broadcast = """
        while True:
            async_to_sync(layer.group_send)("room", {"n": 1})
            time.sleep(0.01)
    """
    with with_layer({}, program) as consumer:
        await_exit(pid_at(consumer.line()), after=signal.SIGKILL)
        with with_layer({}, broadcast):
            assert consumer.line() == "{'n': 1}"


@pytest.mark.parametrize("executable", ["/usr/bin/uwsgi", "", None])
def test_the_broker_starts_under_a_host_that_is_not_python(executable):
    with with_layer({}, "sys.executable = executable", USE, executable=executable) as host:
        assert len(host.finish()) == 1


@pytest.mark.parametrize(
    ("before", "use"),
    [
        ("from gevent import monkey; monkey.patch_all()", "send()"),
        ("import atexit; atexit.register(lambda: send())", ""),
        ("signal.signal(signal.SIGCHLD, signal.SIG_IGN)", "send()"),
        ("", "layer.client_prefix; os.fork() and os._exit(os.wait()[1]); send()"),
    ],
    ids=["gevent", "at exit", "no children", "forked"],
)
def test_the_broker_starts_from_any_host(before, use):
    program = """
        from ringport.django import ChannelLayer
        layer = ChannelLayer()
        def send():
            print(asyncio.run(layer.send("jobs", {})))
    """
    with python(before, program, use) as host:
        assert host.finish() == ["None"]


def test_the_broker_imports_little_more_than_the_native_module():
    """That is what lets it start within the second that a first test of Channels gives it."""
    program, arguments, environment = _private.command(ChannelLayer().address, 60)
    command = [program, "-Ximporttime", *arguments]
    started = subprocess.run(
        command, env=dict(environment), capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in started.stderr.splitlines()}
    assert started.stdout == "\n" and "select" in imported
    assert imported.isdisjoint({"asyncio", "enum", "re", "ringport", "site"})


@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        ("sys.executable = sys.prefix = sys.base_prefix = os.environ['PATH'] = '/x'", "on PATH"),
        ("open(os.path.dirname(layer.address), 'w').close()", "File exists"),
        ("os.makedirs(layer.address)", "not a socket"),
    ],
)
def test_a_failure_to_start_reaches_senders_and_receivers(sabotage, cause):
    with with_layer({}, sabotage, REPORT_FAILURES) as user:
        errors = user.finish()
    assert len(errors) == 2
    for error in errors:
        assert error.startswith("cannot start the private broker")
        assert cause in error
        assert "`ringport serve ADDRESS`" in error


def test_a_project_has_one_address_and_another_has_another(tmp_path, monkeypatch):
    def address(project, settings):
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path / project)
            patch.setenv("DJANGO_SETTINGS_MODULE", settings)
            return ChannelLayer().address

    for project in ("one", "two"):
        (tmp_path / project / "mysite").mkdir(parents=True)
    (tmp_path / "link").symlink_to("one")
    assert address("one", "mysite.settings") == address("link", "mysite.settings.worker")
    assert address("one", "mysite.settings") != address("two", "mysite.settings")


def test_a_service_and_a_login_agree_on_the_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("RINGPORT_DIR")
    monkeypatch.setattr("pwd.getpwuid", lambda _: types.SimpleNamespace(pw_dir=tmp_path))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path / "run"))
    in_login = ChannelLayer().address
    for variable in ("XDG_RUNTIME_DIR", "HOME"):
        monkeypatch.delenv(variable, raising=False)
    assert ChannelLayer().address == in_login
    assert Path(in_login).is_relative_to(tmp_path / ".local/state/ringport")


def test_a_folder_that_others_could_use_is_refused(tmp_path):
    folder = _private._claim(tmp_path / "new")
    folder.chmod(0o770)
    with pytest.raises(ValueError, match="not this user's private folder"):
        _private._claim(folder)


def test_a_comma_in_the_folder_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("RINGPORT_DIR", str(tmp_path / "a,b"))
    with pytest.raises(InvalidChannelLayerError, match="comma"):
        ChannelLayer()
