"""Fault trees from files in the Open-PSA Model Exchange Format."""

from jaxtos.openpsa._read import FaultTree, read

__all__ = ["FaultTree", "read"]
