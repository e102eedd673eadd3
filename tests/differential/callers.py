"""The scopes, who calls, and the mode that each holds on a path."""

from dataclasses import dataclass, field

TENANTS = range(40)
ROOT = ""
# The last tenants have no scope, so the house decides for their rows. `f` has the tree's rows.
SCOPES = [
    "t",
    *(f"t/{k}" for k in TENANTS[:36]),
    *(f"t/{k}/{m}" for k in (2, 4, 5) for m in (0, 1)),
    *(f"f/{k}" for k in TENANTS),
]


@dataclass(frozen=True, eq=False)
class Caller:
    name: str
    grants: dict[str, str] = field(default_factory=dict)
    is_manager: bool = False
    logs_in: bool = True

    def mode(self, path: str | None) -> str:
        """The nearest grant wins. `None` is the place of a row that has none."""
        if path is None or not self.logs_in:
            return ""
        if self.is_manager:
            return "rwx"
        if path == ROOT:
            return "r"
        while path and path not in self.grants:
            path = path.rpartition("/")[0]
        return self.grants.get(path, "").replace("-", "")


CALLERS = [
    Caller("one", {"t/7": "rwx"}),
    Caller("other", {"t/3": "rw-"}),
    Caller("big", {"t/0": "rwx"}),
    Caller("deep", {"t/2/1": "rwx", "f/2": "r--"}),
    Caller("few", {"t/1": "rwx", "t/2": "r--", "t/7": "rw-"}),
    Caller(
        "many",
        {f"{house}/{k}": "rwx" if k % 4 else "r--" for house in "tf" for k in range(6, 26)},
    ),
    Caller("wide", {"t": "rwx", "t/5": "---", "t/4/1": "---", "t/30": "r--", "f": "rwx"}),
    Caller("stranger"),
    Caller("manager", is_manager=True),
    Caller("nobody", logs_in=False),
]
