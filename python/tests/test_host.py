"""The package as a guest in a program that has its own use for stacks, signals and contexts."""

import asyncio
import contextvars
import subprocess

import pytest
import ringport
from support import COMMAND, PATIENCE, both_links, entry, python, unique

STACK_SIZE = """
    import ctypes

    def stack_size(_=None):
        libc, attributes, size = ctypes.CDLL(None), ctypes.create_string_buffer(128), ctypes.c_size_t()
        libc.pthread_self.restype = ctypes.c_void_p
        libc.pthread_getattr_np(ctypes.c_void_p(libc.pthread_self()), attributes)
        libc.pthread_attr_getstacksize(attributes, ctypes.byref(size))
        return b"%d" % size.value

    def of_services(**options):
        services = {"a": stack_size, "b": ringport.pooled(stack_size)}
        with ringport.listen(name, services, **options), ringport.connect(name) as client:
            return min(int(client.call(service)) for service in services)
"""


def test_a_service_has_the_stack_of_a_python_thread_or_the_one_that_is_set():
    program = """
        sizes = []
        (thread := threading.Thread(target=lambda: sizes.append(int(stack_size())))).start()
        thread.join()
        assert of_services() >= sizes[0]
        threading.stack_size(64 << 20)
        assert of_services() >= 64 << 20
        assert of_services(stack_size=128 << 20) >= 128 << 20
        assert threading.stack_size() == 64 << 20
    """
    with python(STACK_SIZE, program, name=unique()) as process:
        process.finish()


def test_a_signal_that_the_program_blocks_later_waits_for_it():
    program = """
        async def later(request):
            return b""

        def is_only_for_main():
            for task in set(os.listdir("/proc/self/task")) - {str(os.getpid())}:
                try:
                    with open(f"/proc/self/task/{task}/status") as status:
                        mask = next(line for line in status if line.startswith("SigBlk"))
                except OSError:
                    continue
                if not int(mask.split()[1], 16) >> (signal.SIGTERM - 1) & 1:
                    return False
            return True

        services = {"a": lambda _: b"", "b": ringport.pooled(lambda _: b""), "c": later}
        with ringport.listen(name, services), ringport.connect(name) as client:
            for service in services:
                client.call(service)
            while not is_only_for_main():
                time.sleep(0.005)
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
            os.kill(os.getpid(), signal.SIGTERM)
            assert signal.sigwait({signal.SIGTERM}) == signal.SIGTERM
    """
    with python(program, name=unique()) as process:
        process.finish()


def test_a_process_that_a_service_starts_takes_signals():
    def mask(_):
        return subprocess.check_output(["grep", "SigBlk", "/proc/self/status"])

    async def async_mask(request):
        await asyncio.sleep(0.001)
        return mask(request)

    services = {"a": mask, "b": ringport.pooled(mask), "c": async_mask}
    with ringport.listen(name := unique(), services), ringport.connect(name) as client:
        assert {int(client.call(service).split()[1], 16) for service in services} == {0}


def test_each_request_and_each_callback_starts_with_a_clean_context(link):
    user = contextvars.ContextVar("user", default=b"nobody")

    def swap(request):
        try:
            return user.get()
        finally:
            user.set(request.body)

    @ringport.channel_service
    def swap_in_callback(request, channel):
        channel.send(swap(request))
        channel.set_callback(lambda item: item == b"?" and channel.send(swap(request)))

    services = {"a": swap, "b": ringport.pooled(swap), "c": ringport.inline(swap)}
    with (
        ringport.listen(both_links(), services | {"d": swap_in_callback}) as server,
        ringport.connect(entry(server.address, link)) as client,
    ):
        for name in b"alice", b"bob", b"carol":
            assert {client.call(service, name) for service in services} == {b"nobody"}
            with client.channel("d", name) as channel:
                channel.send(b"?")
                assert [channel.receive(PATIENCE) for _ in range(2)] == [b"nobody"] * 2


@pytest.mark.parametrize("size", [4096, 1 << 20, 5 << 20])
def test_an_array_over_a_blob_can_be_written_after_the_send_and_sent_again(serve_address, size):
    program = """
        import ctypes, numpy as np
        with ringport.connect(address) as client:
            blob = ringport.Blob(size)
            batch = np.ndarray(size, np.uint8, buffer=blob)
            replies = []
            for value in 1, 2, 3:
                batch[-1] = value
                replies.append(client.call("echo", blobs=[blob]))
                replies.append(client.call("echo", blobs=[memoryview(blob)]))
            assert [reply.blobs[0][-1] for reply in replies] == [1, 1, 2, 2, 3, 3]
            # As a library does that takes no notice of "read-only".
            ctypes.memset(np.frombuffer(replies[0].blobs[0], np.uint8).ctypes.data, 9, size)
            assert replies[1].blobs[0][-1] == 1
            del blob
            batch[:] = 4
    """
    with python(program, address=serve_address, size=size) as process:
        process.finish()


def test_the_command_survives_a_limit_on_file_sizes(tmp_path):
    with (tmp_path / "out").open("wb") as out:
        command = ["prlimit", "--fsize=100", COMMAND, "man"]
        done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, check=False)
    assert done.returncode > 0 and b"File too large" in done.stderr


async def test_a_deadline_cancels_while_the_loop_is_blocked(worker_address, witness):
    async with ringport.aio.connect(worker_address) as client:
        call = await client.stream("hang", witness.tag, timeout=1.0)
        witness.saw("ended")
        with pytest.raises(ringport.TimedOutError):
            await call.wait()
