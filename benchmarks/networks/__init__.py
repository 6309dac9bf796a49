"""Four networks on unlike data, beside pooled training, gossip SGD and training with a server.

docs/research/fashion-mnist.md has the method and the results.
"""
