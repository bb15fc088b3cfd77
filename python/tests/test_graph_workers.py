"""Python functions as transformers."""

import asyncio
import queue
import signal
import threading

import pytest
import ringport
from ringport import VoidError
from ringport.graph import Value, current_assignment
from support import PATIENCE, eventually

HANGING = """
    def f(n):
        print("running")
        ringport.graph.current_assignment().wait_cancelled()
        raise RuntimeError("this must not be cached")

    worker = ringport.graph.register(address, {("f", "1"): f}, token=token)
    print("registered")
    import select

    # A signal that comes just before Python blocks is noticed only when that wait ends.
    while not select.select([sys.stdin], [], [], 0.05)[0]:
        pass
    sys.exit(7)
"""


def cause(graph, cell):
    with pytest.raises(VoidError) as void:
        graph.get(cell, timeout=PATIENCE)
    return void.value.causes[0]


def test_pins_are_arguments_and_results_are_cached(host, graph):
    calls = []

    def f(n):
        calls.append(n)
        current_assignment().log(f"got {n}")
        return n * n

    def g(deep, json):
        return {"joined": bytes(deep["big"][:2]) + deep["small"], "n": deep["n"], "json": json}

    functions = {("f", "1"): f, ("g", "2"): g}
    with ringport.graph.register(host.address, functions, token=host.admin_token):
        for n in 3, 4, 3:
            graph.set("int", n)
            assert graph.get("f") == n * n
        assert (calls, graph.log("f")) == ([3, 4], "got 3\n")
        deep = {"big": b"B" * (1 << 20), "small": b"s", "n": Value("[5]", "yaml")}
        graph.commit({"deep": deep, "json": {"k": None}})
        assert [graph.get(f"g.{it}") for it in ("joined", "n", "json")] == [
            b"BBs",
            [5],
            {"k": None},
        ]


def test_an_exception_is_a_cached_failure_with_its_traceback(host, graph):
    calls = []

    def f(n):
        calls.append(n)
        if n == 1:
            raise SystemExit("long " * 1_000_000)
        return {n} if n == 2 else 1 // n

    with host.register(f):
        for n, message in (0, "ZeroDivision"), (1, "SystemExit"), (2, "set"), (0, "ZeroDivision"):
            graph.set("int", n)
            found = cause(graph, "f")
            assert found.reason == "failed" and message in found.message
        assert "1 // n" in found.log and "ringport/graph" not in found.log
        assert graph.retry("f") == 1
        graph.settle(PATIENCE)
        assert calls == [0, 1, 2, 0]


@pytest.mark.parametrize("error", [MemoryError(), ringport.BusyError("later")])
def test_a_passing_trouble_is_not_cached(host, graph, error):
    def f(n):
        raise error

    with host.register(f):
        graph.set("int", 1)
        assert cause(graph, "f").reason == "interrupted"


def test_jobs_run_at_once_on_threads(host, graph):
    both = threading.Barrier(2, timeout=PATIENCE)
    with host.register(lambda n: both.wait(), jobs=2):
        graph.commit({"int": 1, "float": 2.5})
        assert {graph.get("f"), graph.get("twin")} == {0, 1}


@pytest.mark.parametrize("is_async", [False, True])
def test_a_function_learns_that_nobody_needs_its_job(host, graph, is_async):
    events = queue.Queue()

    def plain(n):
        events.put(current_assignment().is_cancelled)
        if n == 1:
            events.put(current_assignment().wait_cancelled(PATIENCE))
        return n

    async def awaiting(n):
        events.put(current_assignment().is_cancelled)
        try:
            return await asyncio.sleep(600 if n == 1 else 0, n)
        except asyncio.CancelledError:
            events.put(current_assignment().is_cancelled)
            raise

    with host.register(awaiting if is_async else plain):
        for _ in range(2):  # What the cancelled job returned was not kept.
            graph.set("int", 1)
            assert events.get(timeout=PATIENCE) is False
            graph.unset("int")
            assert events.get(timeout=PATIENCE) is True
        graph.set("int", 2)
        assert graph.get("f") == 2


@pytest.mark.parametrize("ending", ["kill", "exit", "ctrl-c"])
def test_the_end_of_a_workers_process_is_not_cached(host, graph, ending):
    with host.python(HANGING) as process:
        assert process.line() == "registered"
        graph.set("int", 1)
        assert process.line() == "running"
        if ending == "exit":
            process.tell()
            process.finish(7)
        else:
            process.signal(signal.SIGKILL if ending == "kill" else signal.SIGINT)
        assert cause(graph, "f").reason == "interrupted"
    with host.register(lambda n: "done"):
        assert graph.get("f") == "done"


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_worker_registers_again_with_a_restarted_server(host, stop, caplog):
    with host.register(lambda n: -n, jobs=2) as worker:
        host.process.signal(stop)
        host.process.wait()
        eventually(lambda: "keeps trying" in caplog.text)
        host.start()
        with ringport.graph.connect(host.address) as graph:
            graph.set("int", 5)
            assert -5 in graph.watch("f")
        assert not worker.wait(0)


def test_a_graceful_shutdown_delivers_the_job_that_is_running(host, graph):
    def f(n):
        worker.start_shutdown()
        return current_assignment().wait_cancelled(0.05)

    with host.register(f, jobs=2) as worker:
        graph.set("int", 1)
        assert worker.wait(PATIENCE)
        assert graph.get("f") is False
    graph.set("int", 2)
    assert cause(graph, "f").reason == "interrupted"


def test_a_child_that_is_forked_in_a_function_ends_when_it_leaves_it(host, graph):
    program = """
        def f(n):
            if os.fork() == 0:
                print(worker.wait())
                sys.exit(n)
            return os.waitstatus_to_exitcode(os.wait()[1])

        with ringport.graph.register(address, {("f", "1"): f}, token=token) as worker:
            print("registered")
            sys.stdin.readline()
    """
    with host.python(program) as process:
        assert process.line() == "registered"
        graph.set("int", 9)
        assert graph.get("f") == 9
        process.tell()
        assert process.finish() == ["True"]


def test_mistakes_are_refused_before_connecting():
    for functions, options, kind, message in [
        ({"f": print}, {}, TypeError, "name and version"),
        ({("f", 1): print}, {}, TypeError, "name and version"),
        ({("f", "1"): 5}, {}, TypeError, "function"),
        ({("f", "1"): print}, {"jobs": 0}, ringport.InvalidError, "jobs"),
        ({("f", "1"): print}, {"tokn": ""}, TypeError, "no option"),
    ]:
        with pytest.raises(kind, match=message):
            ringport.graph.register("absent", functions, **options)
    with pytest.raises(ringport.InvalidError, match="no worker"):
        current_assignment()


def test_an_async_generator_is_refused():
    async def f(n):
        yield n

    with pytest.raises(TypeError, match="plain or async function"):
        ringport.graph.register("absent", {("f", "1"): f})
