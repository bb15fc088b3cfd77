"""A site on two machines, each with a broker of its own, through one RabbitMQ."""

import asyncio
import contextlib
import os
import socket
from pathlib import Path

import pytest
from django_support import received, until
from ringport.django import ChannelLayer
from support import COMMAND, Process, eventually, lasting_address, unique

SERVER = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")

pytestmark = pytest.mark.skipif(
    not SERVER.exists() and os.environ.get("CI") != "true", reason="it needs rabbitmq-server"
)


@contextlib.contextmanager
def rabbitmq(folder, host):
    """A node whose files are in `folder`, and whose ports are on the loopback address `host`."""
    (folder / "rabbitmq.conf").write_text(f"listeners.tcp.1 = {host}:5673\nloopback_users = none\n")
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        mapper, distribution = (it.getsockname()[1] for it in (one, two))
    files = {
        "CONFIG_FILE": "rabbitmq.conf",
        "CONF_ENV_FILE": "env",
        "ENABLED_PLUGINS_FILE": "plugins",
    }
    files |= {"CONFIG_FILES": "conf.d", "LOG_BASE": "log", "MNESIA_BASE": "mnesia"}
    variables = [f"RABBITMQ_{name}={folder / file}" for name, file in files.items()]
    variables += [f"HOME={folder}", "PATH=/usr/bin:/bin", "LANG=C.UTF-8", "RABBITMQ_ALLOW_INPUT=1"]
    variables += ["RABBITMQ_NODENAME=django@localhost", f"RABBITMQ_DIST_PORT={distribution}"]
    variables += ["ERL_EPMD_ADDRESS=127.0.0.1", f"ERL_EPMD_PORT={mapper}"]
    variables += [
        "ERL_FLAGS=-start_epmd false +sbwt none -kernel inet_dist_use_interface {127,0,0,1}"
    ]
    # The whole group is killed when this process's end closes the pipe.
    script = f"epmd & {SERVER} -noinput & read _; kill -KILL 0"
    with Process("env", "-i", *variables, "sh", "-c", script, cwd=folder):

        def is_listening():
            with socket.socket() as probe:
                return probe.connect_ex((host, 5673)) == 0

        eventually(is_listening, 60)
        yield


@contextlib.contextmanager
def broker(address, host):
    with Process(COMMAND, "serve", address, "--no-board", f"--groups=amqp://{host}:5673") as it:
        it.line()
        yield


async def test_consumers_outlive_a_restart_of_their_broker_and_of_rabbitmq(tmp_path):
    host, addresses = lasting_address("tcp").split("/")[2].partition(":")[0], [unique(), unique()]
    web, worker = (ChannelLayer(address, reconnect_timeout=30) for address in addresses)
    channel, heard = await web.new_channel(), []

    async def consume():
        while True:
            heard.append((await web.receive(channel))["n"])

    async def hears(stage):
        async def is_heard():
            with contextlib.suppress(ConnectionError):
                await worker.group_send("room", {"n": stage})
            return stage in heard

        await until(is_heard)
        await worker.send("jobs", {"n": stage})
        assert await received(web, "jobs") == {"n": stage}

    with contextlib.ExitStack() as brokers:
        with rabbitmq(tmp_path, host):
            brokers.enter_context(broker(addresses[1], host))
            with broker(addresses[0], host):
                consumer = asyncio.create_task(consume())
                await web.group_add("room", channel)
                for number in range(300):
                    await worker.group_send("room", {"n": number})
                await hears("first")
                assert heard[:300] == [*range(300)]
            brokers.enter_context(broker(addresses[0], host))
            await hears("new broker")
        with rabbitmq(tmp_path, host):
            await hears("new RabbitMQ")
            consumer.cancel()
