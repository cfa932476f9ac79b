"""moto's S3 server on loopback, behind a filter through which a test makes it misbehave."""

import io
import logging
import re
import threading
import uuid
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import boto3
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server

SECRET = "dummy-secret-that-must-not-leak"


def failure(code, status):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


def is_removal(request):
    return request.method == "DELETE" or "delete" in request.args


def refusing_removals(request, code="AccessDenied"):
    """As S3 does it: DeleteObjects succeeds, with an error for each key."""
    if "delete" not in request.args:
        return failure(code, 403) if is_removal(request) else None
    keys = re.findall(r"<Key>.*?</Key>", request.get_data(as_text=True))
    errors = "".join(f"<Error>{key}<Code>{code}</Code></Error>" for key in keys if code)
    return Response(f"<DeleteResult>{errors}</DeleteResult>")


@dataclass
class ObjectStore:
    options: dict
    # Not through the filter, and not through the code under test.
    client: object
    bucket: str = ""
    # Gets each request. If it returns a response, the server never sees that request.
    meddle: object = None

    def use_new_bucket(self):
        self.bucket = f"bucket-{uuid.uuid4().hex[:8]}"
        self.client.create_bucket(Bucket=self.bucket)

    def url(self, key):
        return f"s3://{self.bucket}/{key}"

    def place(self, key):
        return {"path": self.url(key), "storage_options": self.options}

    def keys(self, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=prefix
        )
        return [entry["Key"] for page in pages for entry in page.get("Contents", ())]

    def get(self, key):
        return self.client.get_object(Bucket=self.bucket, Key=key)["Body"].read()

    def put(self, key, data):
        self.client.put_object(Bucket=self.bucket, Key=key, Body=data)

    def delete(self, key):
        self.client.delete_object(Bucket=self.bucket, Key=key)

    def contents(self, prefix=""):
        return {key: self.get(key) for key in self.keys(prefix)}

    def put_folder(self, folder, key):
        for file in (path for path in folder.rglob("*") if path.is_file()):
            self.put(f"{key}/{file.relative_to(folder)}", file.read_bytes())

    def get_folder(self, key, folder):
        for name, data in self.contents(f"{key}/").items():
            file = folder / name.removeprefix(f"{key}/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
        return folder


def self_signed(path):
    """Write a certificate for the loopback address, with its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=127.0.0.1")
    valid = now - timedelta(days=1), now + timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *valid)
    signed = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    path.write_bytes(private + signed.public_bytes(Encoding.PEM))
    return path


@contextmanager
def object_store(certificate=None):
    """Given the file of a certificate and its key, it is served over TLS."""
    moto, one_at_a_time = DomainDispatcherApplication(create_backend_app), threading.Lock()

    def application(environ, start_response):
        request = Request(environ)
        filtered = store.meddle and "Credential=tester" not in request.headers["Authorization"]
        if filtered:
            # So that the filter may read it too.
            environ["wsgi.input"] = io.BytesIO(request.get_data())
            if answer := store.meddle(request):
                return answer(environ, start_response)
        # moto can close an object that another of its threads is reading.
        with one_at_a_time:
            return list(moto(environ, start_response))

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    tls = (certificate, certificate) if certificate else None
    server = make_server("127.0.0.1", 0, application, threaded=True, ssl_context=tls)
    endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        if certificate:
            patch.setenv("AWS_CA_BUNDLE", str(certificate))
        keys = {"aws_access_key_id": "tester", "aws_secret_access_key": "dummy"}
        client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
        store = ObjectStore({"key": "dummy", "secret": SECRET, "endpoint_url": endpoint}, client)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        store.use_new_bucket()
        try:
            yield store
        finally:
            server.shutdown()
