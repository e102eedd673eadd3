"""A second, deliberately naive Ambit, for the real one to be compared with.

`world` is the state and the decision, `changes` says what each operation does or why it is refused,
and `views` what Ambit's relations show. None shares code with src/, caches anything or takes a
short cut. `invariants` states the two guarantees again on their own. `operations` draws random
acts, `server` performs them on PostgreSQL, and `comparison` runs the two side by side.
"""
