"""torchrun, kept to 127.0.0.1. By itself it listens on every interface, whatever it is told."""

import socket
import sys
from unittest import mock

import torch.distributed.run

if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    # torchrun's own store shares this one's server.
    store = torch.distributed.TCPStore(
        host, port, is_master=True, multi_tenant=True, master_listen_fd=listener.detach()
    )
    with mock.patch("socket.getfqdn", return_value="localhost"):  # only its logs ask
        torch.distributed.run.main(
            [f"--master-addr={host}", f"--master-port={port}", *sys.argv[1:]]
        )
