"""Limits on input, far above what analyses need. Each is checked before memory is taken."""

FORMULA_LENGTH = 20_000
NESTING = 20  # brackets within brackets
OPERATIONS = 100  # operations chained in one expression
TERMS = 1_000  # after `*`, `/` and `**` are expanded
EXPANSION = 100_000  # products that one of those operators may form
CATEGORIES_PER_TERM = 8
LEVELS = 500
STRATA = 100
BASIS = 100  # `df` of a smooth or an index
INDEX_COLUMNS = 50
COEFFICIENTS = 1_000
CELLS = 500_000_000  # rows times coefficients: 4 GB of float64
UNPACKED_BYTES = 4_000_000_000  # of a compressed file or a workbook
