"""Stored evidence must outlive any addition to the .proto files."""

import subprocess
import sys
from pathlib import Path

from qpq_protocol.audit.views import LATEST_VERSION, shown_names
from qpq_protocol.v1 import messages_pb2 as pb

STORED = Path(__file__).parents[1] / "compatibility/v1"

# Loads the generated code with one more field in every message, and one more value in every enum.
WITH_NEW_FIELDS = """
import sys
from types import SimpleNamespace
from google.protobuf import descriptor_pb2, descriptor_pool

pool = descriptor_pool.Default()

def add_file(encoded):
    file = descriptor_pb2.FileDescriptorProto.FromString(encoded)
    for message in file.message_type:
        message.field.add(name="from_the_future", number=900, type="TYPE_UINT32", label="LABEL_OPTIONAL")
    for enum in file.enum_type:
        enum.value.add(name=enum.value[0].name.replace("UNSPECIFIED", "FROM_THE_FUTURE"), number=900)
    return pool.AddSerializedFile(file.SerializeToString())

default, descriptor_pool.Default = descriptor_pool.Default, lambda: SimpleNamespace(AddSerializedFile=add_file)
from qpq_protocol.v1 import messages_pb2 as pb
descriptor_pool.Default = default

from qpq_protocol import verify
from qpq_protocol.audit.views import view

assert pb.Hello(from_the_future=1).from_the_future and pb.Statement(from_the_future=1).from_the_future
assert view(pb.Hello(from_the_future=1, mediator=pb.ROLE_FROM_THE_FUTURE), 1) == view(pb.Hello(), 1) | {"mediator": 900}
print(*verify(sys.argv[1], sys.argv[2:]).checked)
"""


def test_a_stored_negotiation_verifies_after_every_message_has_gained_a_field():
    words = STORED / "cdn", STORED / "cp.pem", STORED / "cdn.pem"
    ran = subprocess.run([sys.executable, "-c", WITH_NEW_FIELDS, *words], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert {"audit.jsonl", "agreement.json"} <= set(ran.stdout.split())


def test_the_latest_view_shows_all_that_the_proto_file_has():
    """If this fails, add a format version in audit/views.py."""
    for name, message in pb.DESCRIPTOR.message_types_by_name.items():
        assert shown_names(name, LATEST_VERSION) == set(message.fields_by_name), name
    for name, enum in pb.DESCRIPTOR.enum_types_by_name.items():
        prefix = enum.values[0].name.removesuffix("UNSPECIFIED")
        values = {value.name.removeprefix(prefix).lower() for value in enum.values}
        assert shown_names(name, LATEST_VERSION) == values, name
