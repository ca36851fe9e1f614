#!/usr/bin/python3
"""A validator on grpcio, which rejects every record. Under the name "secure" it uses mutual TLS."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

folder = Path(os.environ["PLUGIN_UNIX_SOCKET_DIR"])


def field(number, data):
    return bytes([number << 3 | 2, len(data)]) + data


def answer(call, _):
    if call[0] >> 3 == 1:
        return field(2, field(1, b"validator"))
    if call[0] >> 3 == 2:
        return b""
    print("x" * 200_000, "after the long line", sep="\n", flush=True)
    return field(3, field(2, f"its folder has the mode {folder.stat().st_mode & 0o777:o}".encode()))


server = grpc.server(ThreadPoolExecutor(2))
methods = {"Answer": grpc.unary_unary_rpc_method_handler(answer)}
server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("hypha.plugin.v1.Plugin", methods)])
handshake = f"1|1|unix|{folder}/socket|grpc"
if sys.argv[0].endswith("secure"):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=localhost"
    subprocess.run(["openssl", *request.split(), "-addext", "subjectAltName=DNS:localhost"], cwd=folder, check=True)
    key, cert = (folder / "key").read_bytes(), (folder / "cert").read_bytes()
    credentials = grpc.ssl_server_credentials([(key, cert)], os.environ["PLUGIN_CLIENT_CERT"].encode(), True)
    server.add_secure_port(f"unix:{folder}/socket", credentials)
    handshake += "|" + "".join(cert.decode().splitlines()[1:-1]).rstrip("=")
else:
    server.add_insecure_port(f"unix:{folder}/socket")
server.start()
print(handshake, flush=True)
server.wait_for_termination()
