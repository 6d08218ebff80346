"""Whether the allocator of this process has our tuning."""

import ctypes


def heap_is_padded():
    """glibc cannot be asked for its settings, so see by how much its heap grows."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):
        return None
    libc.malloc.restype = libc.sbrk.restype = ctypes.c_void_p
    blocks, end = [], libc.sbrk(0)
    while libc.sbrk(0) == end and len(blocks) < 20_000:
        blocks.append(libc.malloc(60_000))
    padded = libc.sbrk(0) - end >= 32 << 20
    for block in blocks:
        libc.free(ctypes.c_void_p(block))
    return padded
