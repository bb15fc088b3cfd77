"""The clients of a served graph."""

import asyncio
import concurrent.futures
import pickle
import signal
import traceback
from pathlib import Path

import numpy as np
import pytest
import ringport
from ringport import Code, InvalidError, VoidError
from ringport.graph import Content, Value
from support import PATIENCE, entry, unique


def test_values_come_back_as_they_were_set(graph):
    for cell, value in [
        ("int", -(2**63)),
        ("float", 1e-300),
        ("float", 3.0),
        ("bool", False),
        ("str", "é\0\n"),
        ("text", "one\ntwo\n"),
        ("bytes", b"\xff\0"),
        ("bytes", b""),
        ("json", {"a": [1, 2.5, None, "x"], "b": 2**64 - 1}),
        ("json", None),
        ("json", "[1]"),
        ("yaml", {"a": [True]}),
    ]:
        graph.set(cell, value)
        found = graph.get(cell)
        assert (type(found), found) == (type(value), value)
    graph.commit({"int": np.int32(7), "json": {"n": np.int8(8)}, "bytes": np.arange(2, dtype="u1")})
    assert [graph.get(it) for it in ("int", "json", "bytes")] == [7, {"n": 8}, b"\0\1"]


def test_keys_keep_their_order_and_numbers_their_digits(graph):
    value = {"z": 2**100, "a": {"y": 1, "b": 2}}
    graph.set("json", value)
    assert repr(graph.get("json")) == repr(graph.authored("json")) == repr(value)
    assert graph.get("json.z") == 2**100


def test_a_raw_value_has_its_type_checksum_and_exact_bytes(graph):
    source = Value("a:   1  # one\n", "yaml")
    graph.set("yaml", source)
    found = graph.get("yaml", raw=True)
    assert (found, found.kind, found.data) == (source, "yaml", b"a:   1  # one\n")
    assert found.decode() == {"a": 1}
    assert graph.status("yaml").content == Content("yaml", found.checksum)
    assert Value(b"").checksum.startswith("af1349b9f5f9a1a6")  # BLAKE3 of nothing


def test_paths_and_members_are_read_set_and_unset(graph):
    graph.commit({"json.servers[0]": "x", "json.port": 1, "deep": {"raw": b"\xff", "n": 2}})
    graph.unset("json.port")
    assert graph.get("json") == {"servers": ["x"]}
    assert (graph.get("deep.raw"), graph.get("deep.n")) == (b"\xff", 2)
    assert graph.get("deep")["n"] == Content("int", Value("2").checksum)


def test_a_large_value_is_a_view_that_outlives_the_session(graph, link):
    data = np.random.default_rng(1).bytes(3 << 20)
    graph.set("bytes", data)
    views = [graph.get("bytes"), graph.get("bytes")]
    graph.close()
    assert [(type(it), it.readonly, it == data) for it in views] == [(memoryview, True, True)] * 2
    if link == "shm":
        maps = [line.split() for line in Path("/proc/self/maps").read_text().splitlines()]
        inodes = {int(row[0].partition("-")[0], 16): row[4] for row in maps}
        first, second = (inodes[np.frombuffer(view, np.uint8).ctypes.data] for view in views)
        assert first == second != "0"


def test_bad_values_and_links_are_refused_and_change_nothing(graph):
    loop = []
    loop.append(loop)
    for values, kind, cause in [
        ({"int": 2**63}, InvalidError, "64 bits"),
        ({"int": "many"}, InvalidError, "many"),
        ({"float": float("nan")}, InvalidError, "cannot hold"),
        ({"json": loop}, InvalidError, "cannot hold"),
        ({"json": {1, 2}}, TypeError, "set"),
        ({"deep": {"in": {"ner": b""}, "raw": b""}}, InvalidError, "itself be deep"),
        ({"absent": 1}, ringport.Error, "absent"),
        ({"ratio": 1}, ringport.Error, "ratio"),
        ({5: 1}, TypeError, "str"),
    ]:
        with pytest.raises(kind, match=cause):
            graph.commit({"a": 9, **values})
    with pytest.raises(TypeError, match="in a list"):
        graph.commit({}, unset="ab")
    with pytest.raises(InvalidError, match="64 hexadecimal"):
        graph.commit({"a": 9}, only_if={"a": "1"})
    with pytest.raises(InvalidError, match="invalid JSON"):
        Value("{", "json")
    with pytest.raises(ringport.ServiceError, match="absent"):
        next(graph.watch("absent"))
    assert graph.get("a") == 1


def test_conditional_edits_lose_no_update(graph):
    def add_one(_):
        while True:
            seen = graph.get("a", raw=True)
            edit = {"a": seen.decode() + 1, "json": seen.decode()}
            try:
                return graph.commit(edit, only_if={"a": seen.checksum, "int": None})
            except ringport.ConflictError:
                pass

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(20)))
    assert (graph.get("a"), graph.get("json")) == (21, 20)
    with pytest.raises(ringport.ConflictError):
        graph.commit({"b": 5}, only_if={"a": None})


def test_a_void_cell_raises_its_causes_and_their_logs(graph):
    graph.set("b", 0)
    with pytest.raises(VoidError) as void:
        graph.get("ratio")
    (cause,) = pickle.loads(pickle.dumps(void.value)).causes
    assert (cause.cell, cause.reason, cause.log) == ("ratio", "failed", graph.log("ratio"))
    assert "division by 0" in "".join(traceback.format_exception_only(void.value))
    assert graph.status("ratio") == ringport.graph.Status(state="void", causes=(cause,))
    assert graph.retry("ratio") == 1


def test_the_listing_shows_each_cells_role_state_and_inputs(graph):
    graph.settle(PATIENCE)
    graph.set("bool", True)
    cells = {cell.name: cell for cell in graph.cells()}
    found = [(cells[it].role, cells[it].status.state) for it in ("int", "slow", "ratio")]
    assert found == [("source", "void"), ("transformer", "pending"), ("transformer", "ready")]
    assert cells["ratio"].inputs == (("a", ""), ("b", ""))


def test_a_watch_skips_to_the_newest_state_and_survives_a_void_one(graph):
    with graph.watch("a") as watch:
        assert next(watch) == 1
        for number in range(2, 10):
            graph.set("a", number)
        assert next(watch) == 9
        graph.unset("a")
        assert next(watch).causes[0].reason == "unset"
        with pytest.raises(ringport.TimedOutError):
            watch.next_value(0.03)
        graph.set("a", 1)
        assert next(watch) == 1
    with pytest.raises(InvalidError, match="closed"):
        next(watch)


def test_waits_for_a_pending_cell_time_out_or_end_with_the_server(host, graph):
    graph.set("bool", True)
    for wait in (
        lambda: graph.get("slow", timeout=0.03),
        lambda: graph.settle(0.03),
        lambda: graph.commit({"a": 2}, only_if={"slow": None}, timeout=0.03),
    ):
        with pytest.raises(ringport.TimedOutError):
            wait()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        waits = [pool.submit(graph.get, "slow"), pool.submit(graph.settle)]
        host.process.signal(signal.SIGTERM)
        assert all(isinstance(wait.exception(PATIENCE), ringport.SessionError) for wait in waits)


async def test_the_asyncio_client_has_the_same_methods(host):
    async with ringport.graph.aio.connect(host.address, token=host.admin_token) as graph:
        assert {*dir(ringport.graph.Client)} <= {*dir(graph)}
        await graph.commit({"a": 6, "b": 3}, only_if={"a": Value("1").checksum})
        await graph.settle()
        assert (await graph.get("ratio"), await graph.log("ratio")) == (2, "3\n")
        assert (await graph.status("a")).content.checksum == Value("6").checksum
        assert "ratio" in [cell.name for cell in await graph.cells()]

        watch = graph.watch("ratio", raw=True)
        assert await anext(watch) == Value("2", "int")
        waiting = asyncio.create_task(watch.next_value())
        await asyncio.sleep(0)
        waiting.cancel()
        await graph.set("b", 0)
        assert isinstance(await anext(watch), VoidError)
        assert await graph.retry("ratio") == 1
        await graph.unset("a")
        with pytest.raises(VoidError):
            await graph.get("a")
        with pytest.raises(ringport.TimedOutError):
            await graph.set("bool", True)
            await graph.get("slow", timeout=0.01)


@pytest.mark.parametrize("link", ["tcp"])
def test_an_ordinary_client_sets_only_writable_cells(host):
    with ringport.graph.connect(host.address) as graph:
        graph.set("a", 2)
        for forbidden in (
            lambda: graph.set("fixed", 1),
            lambda: graph.retry("ratio"),
            lambda: graph.force("ratio"),
            graph.export,
            lambda: ringport.graph.register(host.address, {("f", "1"): print}),
        ):
            with pytest.raises(ringport.DeniedError):
                forbidden()


def test_a_server_without_a_graph_says_so(serve_process):
    with pytest.raises(InvalidError, match="--graph") as refusal:
        ringport.graph.connect(entry(serve_process.address, "shm"), label=unique())
    assert refusal.value.code is Code.UNKNOWN_SERVICE


def test_ctrl_c_fork_and_exit_during_a_watch(host):
    program = """
        graph = ringport.graph.connect(address)
        watch = graph.watch("a")
        try:
            print(next(watch))
            next(watch)
        except KeyboardInterrupt:
            print("interrupted")
        if os.fork() == 0:
            for use in watch.next_value, graph.cells:
                try:
                    use()
                except ringport.SessionError as error:
                    print(error.code.name)
            ringport.graph.connect(address).set("a", 2)
            sys.exit()
        os.wait()
        print(next(watch))
        threading.Thread(target=list, args=[watch], daemon=True).start()
        sys.exit(7)
    """
    with host.python(program) as process:
        assert process.line() == "1"
        process.signal(signal.SIGINT)
        assert process.finish(7) == ["interrupted", "FORKED", "FORKED", "2"]
