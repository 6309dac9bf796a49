"""Mixers: each row's weighted disagreement with its neighbours, wherever those neighbours live.

`NeighbourMixer` does one exact round. The others wrap it to take several rounds, send fewer bytes, or
lose links. `Network` puts the stack together.
"""
