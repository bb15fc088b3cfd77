"""ringport to Python"""

import child
import payload
import ringport


def listen(job: child.Job, handler: ringport.Handler) -> None:
    with ringport.listen(f"{job.folder}/ringport", {"bench": handler}) as server:
        child.tell_parent(server.address)
        server.wait()


def serve(job: child.Job) -> None:
    listen(job, lambda request: request.body)


def call(job: child.Job) -> None:
    with ringport.connect(job.address) as client:
        for step in child.steps():
            request = payload.small(step)
            payload.check(client.call("bench", request), request)
