"""The one way to make an S3 client, and what its failures mean.

boto3 is optional and slow to import, so only the functions that need it import it.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.network import by_proxy, is_untrusted, proxy_variable

if TYPE_CHECKING:
    from botocore.exceptions import ClientError
    from types_boto3_s3 import S3Client

_ADDRESS = re.compile(r"s3://(?P<bucket>[A-Za-z0-9][\w.-]{1,254})(?:/(?P<key>.*))?", re.A | re.S)
_CONNECT_SECONDS = 10
_ATTEMPTS = 5
_LONGEST_REASON = 200


class Failure(StrEnum):
    """The kinds of failure of a request, once its retries are used up."""

    NO_LIBRARY = "no-library"
    SETTINGS = "settings"
    AWAY = "away"
    BUSY = "busy"
    NO_CREDENTIALS = "no-credentials"
    REFUSED = "refused"
    NO_BUCKET = "no-bucket"
    NO_OBJECT = "no-object"
    COLD = "cold"
    CHANGED = "changed"
    UNSUPPORTED = "unsupported"
    OTHER = "other"


_HINTS = {
    Failure.NO_LIBRARY: "Run `pip install boto3` where ICAT is installed.",
    Failure.SETTINGS: "Check the endpoint, the profile and the AWS_* variables.",
    Failure.AWAY: "Check the endpoint and the network, and that the server is running.",
    Failure.BUSY: "Try again later.",
    Failure.NO_CREDENTIALS: "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile.",
    Failure.REFUSED: "Check the credentials, their rights and this machine's clock.",
    Failure.NO_BUCKET: "Check the bucket's name and the endpoint.",
    Failure.COLD: "Restore it with your provider's tools, which may cost money.",
}
# The code decides before the status: an object in cold storage gives 403, like a denial.
_BY_CODE = {
    "NoSuchBucket": Failure.NO_BUCKET,
    "NoSuchKey": Failure.NO_OBJECT,
    "NoSuchVersion": Failure.NO_OBJECT,
    # The answer to a HEAD has no body, so it cannot tell a missing bucket from a missing object.
    "404": Failure.NO_OBJECT,
    "InvalidObjectState": Failure.COLD,
    "SlowDown": Failure.BUSY,
    "ExpiredToken": Failure.REFUSED,
    "InvalidToken": Failure.REFUSED,
    "AuthorizationHeaderMalformed": Failure.REFUSED,
}
_BY_STATUS = {
    401: Failure.REFUSED,
    403: Failure.REFUSED,
    405: Failure.UNSUPPORTED,
    412: Failure.CHANGED,
    429: Failure.BUSY,
    501: Failure.UNSUPPORTED,
    502: Failure.AWAY,
    503: Failure.BUSY,
    504: Failure.AWAY,
}


class S3Error(InconclusiveError):
    """A request to an object store failed. `code` and `status` are the server's, if it answered."""

    def __init__(
        self, subject: str, kind: Failure, reason: str, code: str = "", status: int = 0
    ) -> None:
        super().__init__(f"{subject} could not be used: {reason}.", _HINTS.get(kind, ""))
        self.args = (subject, kind, reason, code, status)
        self.kind, self.reason, self.code, self.status = kind, reason, code, status


def split_address(address: str) -> tuple[str, str]:
    """The bucket and the key or prefix of `s3://bucket/prefix`, with no slash at the end."""
    match = _ADDRESS.fullmatch(address)
    if not match:
        raise UsageError(f"{address} is not an S3 address.", "Write it as s3://bucket/prefix.")
    return match["bucket"], (match["key"] or "").rstrip("/")


def s3_client(
    endpoint: str = "",
    profile: str = "",
    *,
    timeout: float = 60,
    connections: int = 10,
    attempts: int | None = None,
    ca_file: Path | None = None,
    is_pinned: bool = False,
) -> "S3Client":
    """A client that threads may share. It retries with growing pauses. Raises S3Error.

    Credentials come from the usual AWS variables and files. So may an endpoint and certificate
    authorities that are not given here, unless the client `is_pinned`.
    """
    subject = "The object store"
    try:
        import boto3
        from botocore.config import Config
        from botocore.session import Session
    except ImportError:
        raise S3Error(subject, Failure.NO_LIBRARY, "boto3 is not installed") from None

    retries: Any = {"mode": "standard"}
    if attempts or "AWS_MAX_ATTEMPTS" not in os.environ:
        retries["total_max_attempts"] = attempts or _ATTEMPTS

    def client(proxies: dict[str, str]) -> "S3Client":
        options: dict[str, Any] = {"ignore_configured_endpoint_urls": True} if is_pinned else {}
        config = Config(
            connect_timeout=min(timeout, _CONNECT_SECONDS),
            read_timeout=timeout,
            max_pool_connections=connections,
            retries=retries,
            proxies=proxies,
            # Many servers do not know Amazon's newer checksums, and ICAT computes its own.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
            **options,
        )
        trust = _authorities(ca_file, is_pinned)
        made: S3Client = session.client(
            "s3", endpoint_url=endpoint or None, config=config, verify=trust
        )
        return made

    with naming_failures(subject):
        try:
            core = Session()
            core.get_component("response_parser_factory").set_parser_defaults(
                timestamp_parser=_parse_time
            )
            session = boto3.Session(botocore_session=core, profile_name=profile or None)
            direct = client({})
        except ValueError:
            raise S3Error(subject, Failure.SETTINGS, "its address or region is wrong") from None
        proxy = _proxy_for(direct.meta.endpoint_url, subject)
        return client({"http": proxy, "https": proxy}) if proxy else direct


@contextmanager
def naming_failures(subject: str, client: "S3Client | None" = None) -> Iterator[None]:
    """Turn what a request or a download raises into an S3Error about `subject`."""
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.parsers import ResponseParserError
    from urllib3.exceptions import HTTPError

    try:
        yield
    except ClientError as error:
        raise _answered(subject, error) from None
    except ResponseParserError:
        raise S3Error(subject, Failure.OTHER, "the answer was not that of an S3 server") from None
    except (BotoCoreError, HTTPError) as error:
        kind, reason = _unanswered(error)
        if client and kind is Failure.AWAY:
            reason += by_proxy(client.meta.endpoint_url)
        raise S3Error(subject, kind, reason) from None


def _parse_time(text: str) -> datetime:
    """A time in an answer. Boto3's own way, for any form at all, is most of a listing's cost."""
    from email.utils import parsedate_to_datetime

    from botocore.utils import parse_timestamp

    with suppress(ValueError):
        if text.endswith("Z"):
            return datetime.fromisoformat(text)
        if text.endswith(" GMT"):
            return parsedate_to_datetime(text)
    return parse_timestamp(text)


def _answered(subject: str, error: "ClientError") -> S3Error:
    code = str(error.response.get("Error", {}).get("Code") or "")[:_LONGEST_REASON]
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status, Failure.OTHER)
    named = f" {code}" if code and not code.isdigit() else ""
    return S3Error(subject, kind, f"the server answered HTTP {status}{named}", code, status)


def _unanswered(error: Exception) -> tuple[Failure, str]:
    """Why a request got no answer. The library's own words may quote a proxy's password."""
    from botocore import exceptions as boto
    from urllib3.exceptions import HTTPError

    if isinstance(error, boto.NoCredentialsError | boto.PartialCredentialsError):
        return Failure.NO_CREDENTIALS, "no credentials were found"
    if isinstance(error, boto.CredentialRetrievalError | boto.SSOError | boto.TokenRetrievalError):
        return Failure.NO_CREDENTIALS, "the credentials could not be fetched"
    if isinstance(error, boto.SSLError):
        return (
            Failure.AWAY,
            "its certificate is not trusted" if is_untrusted(error) else "TLS failed",
        )
    if isinstance(error, boto.ConnectTimeoutError | boto.ReadTimeoutError):
        return Failure.AWAY, "no answer came in time"
    if isinstance(error, boto.ConnectionError):
        return Failure.AWAY, "no connection could be made"
    if isinstance(error, boto.HTTPClientError | boto.IncompleteReadError | HTTPError):
        return Failure.AWAY, "the connection broke"
    return Failure.SETTINGS, " ".join(str(error).split())[:_LONGEST_REASON].rstrip(".")


def _authorities(ca_file: Path | None, is_pinned: bool) -> str | bool | None:
    """The authorities to trust: by default the system's. None leaves the choice to boto3."""
    import ssl

    if ca_file:
        return str(ca_file)
    if not is_pinned and "AWS_CA_BUNDLE" in os.environ:
        return None
    return ssl.get_default_verify_paths().cafile or True


def _proxy_for(url: str, subject: str) -> str:
    variable = proxy_variable(url)
    proxy = os.environ[variable].strip() if variable else ""
    if "://" in proxy and not proxy.lower().startswith(("http://", "https://")):
        reason = f"S3 needs an HTTP proxy, and the one in {variable} is of another kind"
        raise S3Error(subject, Failure.SETTINGS, reason)
    return proxy
