"""Millman's messages and methods from a center's own reflection service: no generated code."""

from typing import Any

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)


class Api:
    def __init__(self, address: str) -> None:
        # For TLS, use grpc.secure_channel with the three files of a `millman certs` folder.
        self.channel = grpc.insecure_channel(address)
        self.pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(self.channel))

    def message(self, name: str) -> Any:
        """The class of a message, such as "Query"."""
        return message_factory.GetMessageClass(self.pool.FindMessageTypeByName(f"millman.v1.{name}"))

    def call(self, method: str, **fields: Any) -> Any:
        """Calls a method of FusionService. A streaming one gives an iterator."""
        service = self.pool.FindServiceByName("millman.v1.FusionService")
        request, response = self.message(f"{method}Request"), self.message(f"{method}Response")
        streams = service.FindMethodByName(method).server_streaming
        stub: Any = self.channel.unary_stream if streams else self.channel.unary_unary
        path = f"/{service.full_name}/{method}"
        return stub(path, request.SerializeToString, response.FromString)(request(**fields))
