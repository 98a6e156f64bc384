"""Other processes, for the tests and the benchmarks. Everything stays on loopback."""

import os
import socket
import subprocess
import sys
import time


def python(*arguments, check=True, timeout=900, env=None, **keywords):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (env or {}),
        **keywords,
    )
    assert not check or done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done


def torchrun(processes, *arguments, **keywords):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={processes}",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    return python(
        *launcher, *arguments, env={"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}, **keywords
    )


def kill_when(condition, *arguments):
    """Starts Python, and kills it with no warning once the condition holds."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, *map(str, arguments)], **quiet) as process:
        try:
            deadline = time.monotonic() + 300
            while not condition():
                assert process.poll() is None, "it ended before it could be killed"
                assert time.monotonic() < deadline
                time.sleep(0.005)
        finally:
            process.kill()
