"""Text from a file reaches the terminal without its control characters."""

import unicodedata

from jcoldice.errors import printable


def test_control_characters_are_shown_as_escapes():
    assert printable("\x1b[2Ja\tb\r\n\x7f\x9b\u202e") == "\\x1b[2Ja\\tb\\r\n\\x7f\\x9b\\u202e"


def test_only_unicodes_controls_and_changes_of_direction_are_escaped():
    directions = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}
    for letter in map(chr, range(0x10000)):
        control = unicodedata.category(letter) == "Cc" or unicodedata.bidirectional(letter) in directions
        assert (printable(letter) != letter) == (control and letter != "\n")
