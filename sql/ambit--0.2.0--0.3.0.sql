-- Updates Ambit 0.2.0 to 0.3.0. The install script's files say what each object is for.
-- tests/upgrade checks that this leaves the catalogue of a fresh install, and every row as it was.

ALTER MATERIALIZED VIEW ambit._changes REPLICA IDENTITY FULL;
