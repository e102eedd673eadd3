-- A function may gain arguments or overloads in a later release. GRANTs and dumps still name it as it was.

CREATE FUNCTION ambit._resolve_grant() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'ambit_resolve_grant';
CREATE EVENT TRIGGER ambit_resolve_grant ON ddl_command_start WHEN TAG IN ('GRANT', 'REVOKE')
    EXECUTE FUNCTION ambit._resolve_grant();
ALTER EVENT TRIGGER ambit_resolve_grant ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ambit_resolve_grant IS 'Lets GRANT and REVOKE name Ambit''s functions as earlier releases did.';
