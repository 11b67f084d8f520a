"""The process in which a compiled folder runs. It is a script, and imports nothing of neurodec.

Arguments: the folder, Lava's folder, the socket to the engine, and the engine's process id.
Each request is the arguments of `Runner.run`. Each message back is None (still working), a string
(what went wrong) or the result.
"""

import contextlib
import multiprocessing
import os
import pickle
import resource
import shutil
import signal
import socket
import sys
import threading
import time
import traceback
from typing import NoReturn


def end(folder: str) -> NoReturn:
    shutil.rmtree(folder, ignore_errors=True)
    children = multiprocessing.active_children()
    for child in children:
        child.kill()
    for child in children:
        with contextlib.suppress(ChildProcessError):
            os.waitpid(child.pid or 0, 0)
    os._exit(0)


def end_with_engine(engine_pid: int) -> None:
    while os.getppid() == engine_pid:
        time.sleep(0.25)
    os.kill(os.getpid(), signal.SIGTERM)


def allow_more_files() -> None:
    """Lava keeps about six descriptors open for each of its processes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 10240 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def main(folder: str, lava: str, descriptor: str, engine_pid: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: end(folder))
    threading.Thread(target=end_with_engine, args=(int(engine_pid),), daemon=True).start()
    allow_more_files()
    sys.path[:0] = [folder, lava]
    line = socket.socket(fileno=int(descriptor))
    line.setblocking(True)
    requests = line.makefile("rb")

    def say(message: object = None) -> None:
        line.sendall(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    try:
        import lava_fixes  # noqa: F401 - it must come before Lava
        import network
        from host import Runner

        runner = Runner(network)
        shutil.rmtree(folder, ignore_errors=True)
        say(runner.rest)
        while True:
            say(runner.run(*pickle.load(requests), alive=say))
    except Exception as error:
        traceback.print_exc()
        with contextlib.suppress(OSError):
            say(f"{type(error).__name__}: {error}")
    finally:
        end(folder)


if __name__ == "__main__":
    if sys.path[0] == os.path.dirname(os.path.realpath(__file__)):
        del sys.path[0]  # this script's neighbours must not stand in for other modules
    main(*sys.argv[1:])
