"""Tables from files, as people and their programs save them."""

from jaxsurv._files.files import read_table

__all__ = ["read_table"]
