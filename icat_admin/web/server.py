"""`icat serve`: the web server in this process, with the schedule and the workers kept running."""

import os
import signal
import socket
import threading
from contextlib import ExitStack, closing

import uvicorn

from icat_admin.output import tell
from icat_admin.settings import check_settings
from icat_admin.supervisor import supervised_workers
from icat_admin.web.app import create_app, greetings
from icat_admin.web.settings import WebSettings
from icat_admin.web.tokens import admin_token
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback
from tasks.engine.schedule import keep_schedule
from tasks.engine.watchdog import run_watchdog
from tasks.kinds.standing import watch_standing

_GRACE_SECONDS = 3


def serve(home: Home, settings: WebSettings, *, with_worker: bool) -> None:
    """Run the web server and the workers.

    Returns after SIGTERM or SIGINT, once the workers have ended.
    """
    home = home.for_service(check_settings)
    admin_token(home)
    server = uvicorn.Server(_config(home, settings))
    # Uvicorn raises a signal again once it has stopped, which would skip the clean-up below.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, server.handle_exit)
    with closing(_listen(settings)) as listener, ExitStack() as running:
        _announce(home, settings, listener.getsockname()[1])
        if with_worker:
            running.enter_context(supervised_workers(home))
        stopping = threading.Event()
        running.callback(stopping.set)
        for keep in (keep_schedule, run_watchdog, watch_standing):
            threading.Thread(target=keep, args=(home, stopping), daemon=True).start()
        server.run([listener])


def _config(home: Home, settings: WebSettings) -> uvicorn.Config:
    config = uvicorn.Config(
        create_app(home),
        ssl_certfile=settings.tls_certificate,
        ssl_keyfile=settings.tls_key and str(settings.tls_key),
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        forwarded_allow_ips=["127.0.0.1", "::1"],
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    try:
        config.load()
    except OSError as error:
        raise UsageError(
            f"The certificate {settings.tls_certificate} and the key {settings.tls_key} "
            f"cannot be used: {error.strerror}.",
            "Set web.tls_certificate and web.tls_key to PEM files that belong together.",
        ) from None
    return config


def _listen(settings: WebSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family)
    except (OSError, TypeError) as error:
        number = getattr(error, "errno", None) or 0
        raise UsageError(
            f"Cannot listen on {settings.host} port {settings.port}: "
            f"{os.strerror(number) if number > 0 else 'no such host'}.",
            "Choose another with --host and --port, or stop the program that is using it.",
        ) from None
    # Connections inherit this. Without it, a reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _announce(home: Home, settings: WebSettings, port: int) -> None:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = f"{'https' if settings.tls_certificate else 'http'}://{host}:{port}"
    tell(f"Serving at {url}")
    if not settings.tls_certificate and not is_loopback(settings.host):
        tell("Warning: this is plain HTTP. Set web.tls_certificate, or put a TLS proxy in front.")
    for line in greetings(home, url):
        tell(line)
