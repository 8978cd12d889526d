"""The S3 client, and the kinds of its failures, against a real server."""

import pickle
import socket
import sys

import pytest

from icat_plugin.base.errors import UsageError
from icat_plugin.base.s3 import Failure, S3Error, naming_failures, s3_client, split_address
from tests.support.s3 import READER_KEY


def failure_of(call, **arguments):
    with pytest.raises(S3Error) as raised, naming_failures("It"):
        call(**arguments)
    return raised.value


def test_an_address_is_a_bucket_and_a_prefix():
    assert split_address("s3://vault/a b/c/") == ("vault", "a b/c")
    assert split_address("s3://vault") == ("vault", "")
    for wrong in ("s3:/vault", "s3://", "s3:///a", "s3://two words/a"):
        with pytest.raises(UsageError, match="s3://bucket/prefix"):
            split_address(wrong)


def test_each_answer_has_its_kind(s3, monkeypatch):
    bucket, client = s3.new_bucket(), s3_client(s3.endpoint)
    client.put_object(Bucket=bucket, Key="a", Body=b"a")
    assert failure_of(client.list_objects_v2, Bucket="no-such").kind is Failure.NO_BUCKET
    assert failure_of(client.get_object, Bucket=bucket, Key="b").kind is Failure.NO_OBJECT
    changed = failure_of(client.get_object, Bucket=bucket, Key="a", IfMatch='"0"')
    assert pickle.loads(pickle.dumps(changed)).kind is Failure.CHANGED
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", READER_KEY)
    refused = failure_of(s3_client(s3.endpoint).put_object, Bucket=bucket, Key="b", Body=b"")
    assert (refused.kind, refused.code) == (Failure.REFUSED, "AccessDenied")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert failure_of(s3_client(s3.endpoint).list_buckets).kind is Failure.NO_CREDENTIALS


def test_a_server_that_is_away(s3):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        client = s3_client(f"http://127.0.0.1:{ours.getsockname()[1]}", attempts=1)
        assert failure_of(client.list_buckets).kind is Failure.AWAY


def test_a_locked_version_cannot_be_deleted(s3):
    bucket = s3.new_bucket(days=1)
    version = s3.client.put_object(Bucket=bucket, Key="a", Body=b"a")["VersionId"]
    failure = failure_of(s3.client.delete_object, Bucket=bucket, Key="a", VersionId=version)
    assert failure.kind is Failure.REFUSED
    assert s3.content(bucket, "a") == b"a"


def test_wrong_settings_and_a_missing_library_are_named(s3, monkeypatch):
    assert "nobody" in failure_of(s3_client, endpoint=s3.endpoint, profile="nobody").reason
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert "pip install boto3" in str(failure_of(s3_client, endpoint=s3.endpoint))


def test_clients_follow_the_proxy_policy(s3, monkeypatch):
    for name in ("https_proxy", "HTTPS_PROXY", "no_proxy", "NO_PROXY", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ALL_PROXY", s3.endpoint)
    # Making a client sends nothing.
    assert s3_client("https://s3.invalid").meta.config.proxies["https"] == s3.endpoint
    assert s3_client(s3.endpoint).meta.config.proxies == {}
    monkeypatch.setenv("ALL_PROXY", s3.endpoint.replace("http", "socks5"))
    assert "ALL_PROXY" in failure_of(s3_client, endpoint="https://s3.invalid").reason


def test_a_pinned_client_takes_no_authorities_from_the_environment(s3, monkeypatch):
    monkeypatch.setenv("AWS_CA_BUNDLE", "/planted.pem")
    assert s3_client(s3.endpoint)._endpoint.http_session._verify == "/planted.pem"
    pinned = s3_client(s3.endpoint, is_pinned=True)
    assert pinned._endpoint.http_session._verify != "/planted.pem"
