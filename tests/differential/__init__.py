"""Random SQL gives the same on protected tables as on plain copies that hold only a caller's rows.

| file | holds |
|---|---|
| `callers` | The scopes, who calls, and the mode that each holds on a path. |
| `tables` | The rows, a table for each placement, and what a caller may do to each row. |
| `schema` | The SQL that makes those tables, and each caller's copies. |
| `queries`, `writes` | Random statements. |
| `cases` | How a statement is sent, under which settings, and by whom in turn. |
| `sides` | The two connections, and what they answer. |
| `tricks` | What plans show of the optimisations under test. |

Nothing here asks Ambit what a caller may do.
"""
