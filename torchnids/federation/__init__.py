"""The transport between organisations: gRPC with mutual TLS, over the links of a federation file alone.

From the bottom up: `keys` and `file` say who the sites are; `links` carries messages to each neighbour
through any number of reconnections; `membership` knows who is in the run, and works across all who are;
`transport` and `connect` are what the rest of the library sees.
"""
