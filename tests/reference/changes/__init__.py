"""What each operation does to the world, or why it is refused.

A rule is a function of a `Change` and of the operation's arguments.
"""

from reference.changes.change import DUPLICATE, POLICY_VIOLATION, Change, Refused

__all__ = ["DUPLICATE", "POLICY_VIOLATION", "Change", "Refused"]
