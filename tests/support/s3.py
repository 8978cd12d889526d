"""A real S3 server on loopback: SeaweedFS, which has versions and Object Lock.

The fixture `s3` gives the one that a test run shares, and sets the environment for it.
"""

import json
import os
import secrets
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from unittest import mock

import psutil

from icat_plugin.base.s3 import S3Error, naming_failures, s3_client
from tests.support.conda import conda_folder
from tests.support.servers import Process, free_port

ACCESS_KEY, SECRET_KEY = "test-access-key", "test-secret-key"
# These credentials may only list and read.
READER_KEY = "test-reader-key"


def dummy_environment(endpoint):
    """Variables under which boto3 finds no real credentials, and no server but this one."""
    return {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "2",
    }


def use_dummy_environment(monkeypatch, endpoint):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in dummy_environment(endpoint).items():
        monkeypatch.setenv(name, value)


class SeaweedFS(Process):
    """It keeps its objects and its ports when it is killed and started again."""

    def __init__(self, folder, volume_megabytes=64):
        program = conda_folder("object-store") / "bin" / "weed"
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        rights = {
            ACCESS_KEY: ["Admin", "Read", "List", "Tagging", "Write"],
            READER_KEY: ["Read", "List"],
        }
        identities = [
            {
                "name": key,
                "credentials": [{"accessKey": key, "secretKey": SECRET_KEY}],
                "actions": a,
            }
            for key, a in rights.items()
        ]
        (folder / "s3.json").write_text(json.dumps({"identities": identities}))
        parts = ("master", "volume", "filer", "s3")
        self._ports = {f"{p}.port{grpc}": free_port() for p in parts for grpc in ("", ".grpc")}
        self.port = self._ports["s3.port"]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.environment = dummy_environment(self.endpoint)
        # The path of a socket must be short.
        self._sockets = tempfile.TemporaryDirectory(prefix="weed")
        options = {
            "dir": folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": volume_megabytes,
            "volume.max": 2000,
            "volume.minFreeSpace": "0",
            "volume.preStopSeconds": 0,
            "filer.localSocket": f"{self._sockets.name}/filer",
            "s3": "true",
            "s3.config": folder / "s3.json",
            "s3.localSocket": f"{self._sockets.name}/s3",
            "s3.port.iceberg": 0,
            **self._ports,
        }
        flags = [f"-{name}={value}" for name, value in options.items()]
        super().__init__([program, "server", *flags], {"HOME": folder}, cwd=folder)

    def is_ready(self):
        """Nothing is sent until this very process listens on the ports, and on loopback alone."""
        sockets = psutil.Process(self.pid).net_connections()
        listening = {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}
        assert all(host == "127.0.0.1" for host, _ in listening), listening
        if not set(self._ports.values()) <= {port for _, port in listening}:
            return False
        try:
            with naming_failures("The test server"):
                if not self.client.list_buckets()["Buckets"]:
                    self.client.create_bucket(Bucket="ready")
                self.client.put_object(Bucket="ready", Key="ready", Body=b"ready" * 1000)
        except S3Error:
            return False
        return True

    def stop(self):
        """At once, since an orderly end takes many seconds."""
        self.kill()

    @cached_property
    def client(self):
        """A client with all rights."""
        with mock.patch.dict(os.environ, self.environment):
            for name in ("AWS_PROFILE", "AWS_DEFAULT_PROFILE", "AWS_SESSION_TOKEN"):
                os.environ.pop(name, None)
            return s3_client(self.endpoint, attempts=5)

    def new_bucket(self, *, is_locked=False, mode="COMPLIANCE", days=0):
        """The name of an empty bucket. With `days`, a locked one has that default retention."""
        name = f"bucket-{secrets.token_hex(6)}"
        self.client.create_bucket(Bucket=name, ObjectLockEnabledForBucket=is_locked or bool(days))
        if days:
            rule = {"DefaultRetention": {"Mode": mode, "Days": days}}
            lock = {"ObjectLockEnabled": "Enabled", "Rule": rule}
            self.client.put_object_lock_configuration(Bucket=name, ObjectLockConfiguration=lock)
        return name

    def upload(self, source, bucket, key):
        """Store a file as one object, or a folder's files under a prefix. Returns the place."""
        source = Path(source)
        files = [path for path in source.rglob("*") if path.is_file()]
        keys = {f"{key}/{path.relative_to(source)}": path for path in files}

        def put(item):
            self.client.put_object(Bucket=bucket, Key=item[0], Body=item[1].read_bytes())

        with ThreadPoolExecutor(4) as threads:
            list(threads.map(put, (keys if source.is_dir() else {key: source}).items()))
        return f"s3://{bucket}/{key}"

    def keys(self, bucket, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
        return sorted(item["Key"] for page in pages for item in page.get("Contents", ()))

    def content(self, bucket, key):
        return self.client.get_object(Bucket=bucket, Key=key)["Body"].read()
