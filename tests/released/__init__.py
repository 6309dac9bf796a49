"""What each release offered, computed and stored, for `tests/test_public_api.py` to hold us to."""
