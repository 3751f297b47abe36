"""Which Windows code page a few words are in.

Detection libraries need paragraphs, and a table may hold one accented name. So each language prices
the words, roughly in bits, by whether it writes such letters, and the cheapest reading wins.
"""

import re
import unicodedata

# The non-ASCII letters in everyday use, for each language of a page. Ties go to the earlier page.
_ALPHABETS = {
    "cp1252": "äöüßé àâçéèêëîïôùûœ áéíóúñü áàâãçéêíóôõú àèéìòù åäöé æøåé",
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíľňóôšťúýž áéíóöőúüű ăâîşţ čćđšž",
    "cp1254": "çğıİöşü",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž",
    "cp1251": "оеаинтсрвлкмдпуяыьзбчі",
    "cp1253": "αοιετσνηυρπκμλςάέήίόγδ",
    "cp1255": "יוהלארתמבנשםדעקפסח",
    "cp1256": "اليمونرتبةعدسفهكقح",
    "cp874": "านรอกเงมยลวดทสตะปบคแิีั่้",
}
# For two-byte pages: the codes of the characters in everyday use, and the price of one.
_EVERYDAY = {
    "cp932": (0x8140, 0x9872, 9.0),
    "cp949": (0xB0A1, 0xC8FE, 9.2),
    "cp936": (0xB0A1, 0xD7F9, 9.4),
    "cp950": (0xA440, 0xC67E, 9.6),
}
_SIGNS = "\u00a0–—‘’“”„«»…€£°·×"
_USUAL, _RARE, _ODD = 4.0, 8.0, 14.0


def by_likelihood(words: list[bytes]) -> list[str]:
    """The pages in which these words are text, the likeliest first."""
    prices = {}
    for page in (*_ALPHABETS, *_EVERYDAY):
        try:
            text = b" ".join(words).decode(page)
        except UnicodeDecodeError:
            continue
        if page in _EVERYDAY:
            prices[page] = _two_byte_price(text, page)
        else:
            prices[page] = min(_price(text, letters) for letters in _ALPHABETS[page].split())
    prices = {page: price + 2 * (page != "cp1252") for page, price in prices.items()}
    return sorted(prices, key=prices.__getitem__)


def _price(text: str, alphabet: str) -> float:
    latin, price = unicodedata.name(alphabet[0]).startswith("LATIN"), 0.0
    for before, letter in zip(f" {text}", text, strict=False):
        if letter in _SIGNS:
            price += _USUAL
        elif not letter.isascii():
            usual = letter in alphabet or letter.lower() in alphabet
            price += _USUAL if usual else _RARE if letter.isalpha() else _ODD
            if letter.isupper() and before.isalpha():
                price += _RARE if before.islower() else 1
    # Latin words are mostly ASCII, and words in other scripts have none.
    kinds = "".join(" " if c in _SIGNS or c == " " else "a" if c.isascii() else "é" for c in text)
    return price + (3 * len(re.findall("é(?=é)", kinds)) if latin else _RARE * len(re.findall("a(?=é)|é(?=a)", kinds)))


def _two_byte_price(text: str, page: str) -> float:
    first, last, everyday = _EVERYDAY[page]
    price = _RARE * len(re.findall(r"(?=[a-z][^\0-\x7f]|[^\0-\x7f][a-z])", text))
    for letter in text:
        if not letter.isascii():
            code = int.from_bytes(letter.encode(page, "replace"))
            extension = page in ("cp936", "cp949") and code % 256 < 0xA1
            price += everyday if first <= code <= last and not extension else _ODD * (1 + (code > 255))
    return price
