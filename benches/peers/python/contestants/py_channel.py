"""ringport channel to Python"""

import child
import payload
import ringport

from . import py_to_py


def echo(_: ringport.Request, channel: ringport.Channel) -> None:
    for item in channel:
        channel.send(item)


def serve(job: child.Job) -> None:
    py_to_py.listen(job, ringport.channel_service(echo))


def call(job: child.Job) -> None:
    with ringport.connect(job.address) as client, client.channel("bench") as channel:
        for step in child.steps():
            item = payload.small(step)
            channel.send(item)
            payload.check(channel.receive() or b"", item)
