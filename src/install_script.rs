//! The files of the install script, in order. Both `scripts/build.sh` and cargo-pgrx read this list.

use pgrx::extension_sql_file;

extension_sql_file!("../sql/tables.sql", bootstrap);
extension_sql_file!("../sql/place/checks.sql", requires = ["tables"]);
extension_sql_file!("../sql/identity/login.sql", requires = ["checks"]);
extension_sql_file!("../sql/place/agents.sql", requires = ["login"]);
extension_sql_file!("../sql/identity/issuers.sql", requires = ["agents"]);
extension_sql_file!("../sql/identity/trust.sql", requires = ["issuers"]);
extension_sql_file!("../sql/place/scopes.sql", requires = ["trust"]);
extension_sql_file!("../sql/place/grants.sql", requires = ["scopes"]);
extension_sql_file!("../sql/place/invites.sql", requires = ["grants"]);
extension_sql_file!("../sql/identity/keys.sql", requires = ["invites"]);
extension_sql_file!("../sql/capabilities.sql", requires = ["keys"]);
extension_sql_file!("../sql/protect.sql", requires = ["capabilities"]);
extension_sql_file!("../sql/memberships.sql", requires = ["protect"]);
extension_sql_file!("../sql/rows.sql", requires = ["memberships"]);
extension_sql_file!("../sql/erasure.sql", requires = ["rows"]);
extension_sql_file!("../sql/confinement.sql", requires = ["erasure"]);
extension_sql_file!("../sql/insight.sql", requires = ["confinement"]);
extension_sql_file!("../sql/findings/tables.sql", name = "findings_tables", requires = ["insight"]);
extension_sql_file!("../sql/findings/migrations.sql", name = "findings_migrations", requires = ["findings_tables"]);
extension_sql_file!("../sql/findings/indexes.sql", name = "findings_indexes", requires = ["findings_migrations"]);
extension_sql_file!("../sql/findings/shared.sql", name = "findings_shared", requires = ["findings_indexes"]);
extension_sql_file!("../sql/findings/bypass.sql", name = "findings_bypass", requires = ["findings_shared"]);
extension_sql_file!("../sql/findings/functions.sql", name = "findings_functions", requires = ["findings_bypass"]);
extension_sql_file!("../sql/findings/roles.sql", name = "findings_roles", requires = ["findings_functions"]);
extension_sql_file!("../sql/findings/keys.sql", name = "findings_keys", requires = ["findings_roles"]);
extension_sql_file!("../sql/findings/access.sql", name = "findings_access", requires = ["findings_keys"]);
extension_sql_file!("../sql/findings/issuers.sql", name = "findings_issuers", requires = ["findings_access"]);
extension_sql_file!("../sql/findings/check_setup.sql", requires = ["findings_issuers"]);
extension_sql_file!("../sql/changes.sql", requires = ["check_setup"]);
extension_sql_file!("../sql/signatures.sql", requires = ["changes"]);
extension_sql_file!("../sql/privileges.sql", finalize);
