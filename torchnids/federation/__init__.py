"""The transport between organisations: gRPC with mutual TLS, over the links of a federation file alone.

From the bottom up: `keys` and `federation` say who the sites are; `door`, `calls` and `link` keep an ordered
line of `frames` to each neighbour through any number of reconnections; `streams` divides it into messages;
`membership` and `node` know who is in the run; `collectives` and `rejoining` work across all sites; and
`transport` and `connect` are what the rest of the library sees.
"""
