"""Split over devices, the results are those of one device, with nothing exchanged."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = [sys.executable, str(Path(__file__).with_name("on_two_devices.py"))]


@pytest.mark.slow
def test_two_host_devices():
    """The three checks of the pivot method are made on two processes, below."""
    command = [*COMMAND, "regions,inversion,wider"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    assert result.returncode == 0 and result.stdout.count("ok ") == 10, result.stdout + result.stderr


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with (
        subprocess.Popen([*COMMAND, "pivot", str(port), "0"], **options) as first,
        subprocess.Popen([*COMMAND, "pivot", str(port), "1"], **options) as second,
    ):
        try:
            outputs = [process.communicate(timeout=300)[0] for process in (first, second)]
        finally:
            first.kill(), second.kill()
    assert [output.count("ok ") for output in outputs] == [3, 3], outputs
