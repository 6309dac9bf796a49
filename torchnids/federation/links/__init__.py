"""One link between two sites: dialling, the handshake, frames and streams."""
