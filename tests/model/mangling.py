"""Damage to a file's bytes."""

from hypothesis import strategies as st

_PIECES = [
    *(bytes([byte]) for byte in b"\0\xff\xe9\r\n\t \"',;:.-=%#&*![]{}0"),
    *b"nan inf 1e999 -1 1e-400 null true [] {} 1,000 2024-01-02 total 99999999999999999999 \\ud800".split(),
]


@st.composite
def mangled(draw, content):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.randoms(use_true_random=False)).randint(0, len(content))
        stop = start + draw(st.sampled_from([0, 1, 1, 2, 3, 8, len(content)]))
        content = content[:start] + draw(st.sampled_from(_PIECES) | st.binary(max_size=3)) + content[stop:]
    return content
