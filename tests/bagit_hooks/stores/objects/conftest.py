import secrets

import pytest

from icat_plugin.base.home import Home
from tests.support.bags import write_bag
from tests.support.command import icat
from tests.support.s3_relay import relay


class Cloud:
    """A home with a store on disk and one in S3, which it reaches through the relay."""

    def __init__(self, folder, s3, bucket, relayed):
        self.s3, self.bucket, self.relay = s3, bucket, relayed
        self.disk, self.scratch, self.folder = folder / "disk", folder / "scratch", folder / "home"
        self.top = secrets.token_hex(4)
        self.root = f"s3://{bucket}/{self.top}"
        self.disk.mkdir()
        self.folder.mkdir()
        self.configure()

    def configure(self, more="", endpoint=None, path=None):
        (self.folder / "icat.toml").write_text(
            f'[[stores]]\nname = "disk"\npath = "{self.disk}"\nrepair = true\n'
            f'[[stores]]\nname = "cloud"\npath = "{path or self.root}"\nrepair = true\n'
            f'endpoint = "{endpoint or self.relay.endpoint}"\n{more}\n'
        )
        self.home = Home(self.folder)

    def add(self, name, tree=None, container="directory", *, on_disk=False):
        path = write_bag(self.disk if on_disk else self.scratch, name, tree, container)
        key = f"{self.top}/{name}" + ("" if container == "directory" else f".{container}")
        return self.s3.upload(path, self.bucket, key)

    def put(self, path, data):
        self.s3.client.put_object(Bucket=self.bucket, Key=f"{self.top}/{path}", Body=data)

    def delete(self, path):
        self.s3.client.delete_object(Bucket=self.bucket, Key=f"{self.top}/{path}")

    def objects(self, under=""):
        start = f"{self.top}/{under}"
        keys = self.s3.keys(self.bucket, start)
        return {key.removeprefix(start): self.s3.content(self.bucket, key) for key in keys}

    def icat(self, *arguments, code=0):
        run = icat(self.folder, *arguments)
        assert run.code == code, run.out + run.err
        return run


@pytest.fixture(scope="session")
def shared_bucket(s3_server):
    """SeaweedFS takes seconds to make room for each new bucket."""
    return s3_server.new_bucket()


@pytest.fixture
def cloud(tmp_path, s3, shared_bucket):
    with relay(s3) as relayed:
        yield Cloud(tmp_path, s3, shared_bucket, relayed)
