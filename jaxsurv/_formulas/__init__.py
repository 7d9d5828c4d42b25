"""From a formula and a table to arrays. The text is interpreted, never run as Python."""
