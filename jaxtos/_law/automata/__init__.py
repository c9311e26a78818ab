"""Layered automata, whose accepted paths partition an event into boxes: of a system, or of joint ranks."""
