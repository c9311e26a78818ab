"""Families that call the code of another library's object."""
