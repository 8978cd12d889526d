"""Start and stop real servers on loopback: `icat serve`, `icat worker` and Redis."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import UNFINISHED, Jobs
from tasks.engine.runner import Runner
from tests.support.command import ICAT

_given_ports = set()


def free_port():
    """Below the range that outgoing connections use, so it stays free while a server restarts."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 22_000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _given_ports:
                _given_ports.add(port)
                return port


def wait_for(condition, what, seconds=60):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        time.sleep(0.1)
    return value


def run_jobs(home):
    """Run every due job in this process, with no worker."""
    runner = Runner(Home.find(home))
    while due := [queue for queue in Queue if runner.jobs.has_due(queue)]:
        runner.drain(due[0])


def finished(home, job_id, seconds=60):
    jobs = Jobs(Home.find(home))
    wait_for(lambda: jobs.get(job_id).state not in UNFINISHED, f"job {job_id}", seconds)
    return jobs.get(job_id)


class Process:
    """A program in a process group of its own, so that nothing it starts outlives the test."""

    def __init__(self, command, env=None, ready_text="", cwd=None):
        self._command = [str(part) for part in command]
        self._ready_text = ready_text
        self._cwd = cwd
        self._process = None
        self.env = dict(env or {})

    def launch(self):
        self._output = tempfile.TemporaryFile("ab+")  # noqa: SIM115 (read after the stop too)
        self._process = subprocess.Popen(
            self._command,
            env={**os.environ, **{name: str(value) for name, value in self.env.items()}},
            cwd=self._cwd,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    def wait_until_ready(self):
        def has_started():
            assert self._process.poll() is None, f"{self._command} ended:\n{self.log}"
            return self.is_ready()

        wait_for(has_started, f"{self._command} to start", 120)

    def is_ready(self):
        return self._ready_text in self.log

    def start(self):
        self.launch()
        try:
            self.wait_until_ready()
        except BaseException:
            self.kill()
            raise
        return self

    @property
    def pid(self):
        return self._process.pid

    @property
    def log(self):
        descriptor = self._output.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def stop(self):
        """SIGTERM. Returns the exit status."""
        if self._process is None:
            return None
        process = self._process
        process.send_signal(signal.SIGCONT)
        process.terminate()
        try:
            return process.wait(60)
        finally:
            self.kill()

    def kill(self):
        """kill -9 of the program and all its children."""
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, failure, *_):
        self.stop()
        if failure:
            print(f"Log of {self._command}:\n{self.log}")


class Server(Process):
    def __init__(self, home, *options, env=None, port=None, cwd=None):
        self.home = Home.find(home).path
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        command = [*ICAT, "serve", "--home", self.home, "--port", self.port, *options]
        super().__init__(command, env, "Serving at", cwd)

    def is_ready(self):
        if not super().is_ready():
            return False
        if "Serving at https" in self.log:
            self.url = f"https://127.0.0.1:{self.port}"
            return True
        return _answers(self.port, b"GET /healthz HTTP/1.0\r\n\r\n", b"HTTP/1.1 200")


class Worker(Process):
    def __init__(self, home, *options, env=None):
        command = [*ICAT, "worker", "--home", Home.find(home).path, *options]
        super().__init__(command, env, "Working on")


class Redis(Process):
    """It saves nothing, so a restart also empties it."""

    def __init__(self, folder, *options):
        program = shutil.which("redis-server")
        assert program, "redis-server is not installed; `make test` installs it."
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        listening = ["--bind", "127.0.0.1", "--port", self.port]
        super().__init__([program, *listening, "--save", "", "--dir", folder, *options])

    def is_ready(self):
        return _answers(self.port, b"PING\r\n", (b"+PONG", b"-NOAUTH"))


@contextmanager
def running(*processes):
    """Start them all at once, which is quicker than one after another."""
    with ExitStack() as started:
        for process in processes:
            process.launch()
            started.push(process)
        for process in processes:
            process.wait_until_ready()
        yield processes


def _answers(port, request, start):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 5) as connection:
        connection.sendall(request)
        return connection.recv(100).startswith(start)
    return False
