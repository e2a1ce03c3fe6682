"""What one message or event may cost. The docs state the same figures."""

MAX_KEY_BYTES = 4096
MAX_ID_BYTES = 65_536
# Joining a message's key to another field copies it for each of the message's events.
MAX_COPIED_KEY_BYTES = 1024

MAX_PATTERN_LENGTH = 16_384
MAX_EXPRESSION_LENGTH = 16_384
MAX_EXPRESSION_NESTING = 16  # of parentheses and case
MAX_EXPRESSION_DEPTH = 64  # of operators. A run of `and` or of `or` counts as one.

MAX_MEASURES = 64

MAX_MESSAGE_BYTES = 16 << 20
MAX_MESSAGE_EVENTS = 250_000
# A parser makes an object of each value, so they are counted first. Without a schema a value takes
# a byte or more, and a message of no more bytes than this needs no count.
MAX_MESSAGE_VALUES = 1 << 20
MAX_TEXT_SEPARATORS = 4 << 20  # with spaces and quotes. The position of each is kept.
MAX_TEXT_COLUMNS = 16_384  # in all of a message's different headers
# What expressions and joined fields may hold at once. Events that need more are taken in parts.
MAX_COMPUTED_BYTES = 48 << 20
# `unnest` copies a field that encloses an array for each element. One message may so repeat this
# many bytes, or MAX_COPIED_KEY_BYTES for each element if that is more, up to MAX_UNPACKED_BYTES.
MAX_REPEATED_BYTES = 1 << 20
MAX_UNNEST_STEPS = 16

# A small Arrow message can unpack to a huge table. The two ratios keep the cost of a fetched batch
# in proportion to its bytes, however many small messages it is made of.
MAX_UNPACKED_BYTES = MAX_MESSAGE_BYTES
MAX_UNPACKED_RATIO = 1000
MAX_EVENTS_PER_BYTE = 8
