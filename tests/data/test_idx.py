import gzip
import struct

import pytest
import torch

from torchnids.data import read_idx

IMAGES = b"\0\0\x08\x03" + struct.pack(">3I", 2, 1, 3) + bytes([0, 1, 2, 253, 254, 255])


@pytest.mark.parametrize("stored", ["a-idx3-ubyte", "a-idx3-ubyte.gz", "a.idx3-ubyte"])
@pytest.mark.parametrize("asked", ["a-idx3-ubyte", "a-idx3-ubyte.gz"])
def test_images_are_found_packed_or_not(tmp_path, stored, asked):
    (tmp_path / stored).write_bytes(gzip.compress(IMAGES) if stored.endswith("gz") else IMAGES)
    images = read_idx(tmp_path / asked)
    assert images.dtype == torch.uint8 and images.tolist() == [[[0, 1, 2]], [[253, 254, 255]]]


@pytest.mark.parametrize(("code", "form"), [(9, "b"), (11, "h"), (12, "i"), (13, "f"), (14, "d")])
def test_wider_types_are_big_endian(tmp_path, code, form):
    (tmp_path / "a").write_bytes(struct.pack(f">HBBI2{form}", 0, code, 1, 2, -3, 100))
    assert read_idx(tmp_path / "a").tolist() == [-3, 100]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (IMAGES[:-1], "calls for 22"),
        (b"<html>", "not an IDX file"),
        (gzip.compress(IMAGES)[:-9], "cut short"),
        (b"\0\0\x08\x02" + b"\xff" * 8, "calls for"),
    ],
    ids=["short", "html", "short-gzip", "huge"],
)
def test_a_damaged_file_is_named(tmp_path, data, message):
    (tmp_path / "bad").write_bytes(data)
    with pytest.raises(ValueError, match=f"bad .*{message}"):
        read_idx(tmp_path / "bad")
