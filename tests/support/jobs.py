"""Start a `torchrun` job of two ranks, on loopback: `script JOB FOLDER`."""

import os
import socket
import subprocess
import sys

import runs


def torchrun(job, folder, script=runs.__file__):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    place = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *place, script, job, folder]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    paths = {"PYTHONPATH": os.path.dirname(runs.__file__)}
    with (folder / "log").open("w") as log:
        return subprocess.Popen(command, stderr=log, env=os.environ | loopback | paths)


def finished(job, folder, script=runs.__file__):
    process = torchrun(job, folder, script)
    try:
        assert process.wait(300) == 0, (folder / "log").read_text()[-5000:]
    finally:
        process.terminate()
    return folder
