//! The files of the install script, in order. Both `scripts/build.sh` and cargo-pgrx read this list.

use pgrx::extension_sql_file;

extension_sql_file!("../sql/tables.sql", bootstrap);
extension_sql_file!("../sql/checks.sql", requires = ["tables"]);
extension_sql_file!("../sql/identity.sql", requires = ["checks"]);
extension_sql_file!("../sql/agents.sql", requires = ["identity"]);
extension_sql_file!("../sql/issuers.sql", requires = ["agents"]);
extension_sql_file!("../sql/trust.sql", requires = ["issuers"]);
extension_sql_file!("../sql/scopes.sql", requires = ["trust"]);
extension_sql_file!("../sql/grants.sql", requires = ["scopes"]);
extension_sql_file!("../sql/invites.sql", requires = ["grants"]);
extension_sql_file!("../sql/keys.sql", requires = ["invites"]);
extension_sql_file!("../sql/capabilities.sql", requires = ["keys"]);
extension_sql_file!("../sql/protect.sql", requires = ["capabilities"]);
extension_sql_file!("../sql/memberships.sql", requires = ["protect"]);
extension_sql_file!("../sql/rows.sql", requires = ["memberships"]);
extension_sql_file!("../sql/erasure.sql", requires = ["rows"]);
extension_sql_file!("../sql/confinement.sql", requires = ["erasure"]);
extension_sql_file!("../sql/insight.sql", requires = ["confinement"]);
extension_sql_file!("../sql/findings_tables.sql", requires = ["insight"]);
extension_sql_file!("../sql/findings_migrations.sql", requires = ["findings_tables"]);
extension_sql_file!("../sql/findings_indexes.sql", requires = ["findings_migrations"]);
extension_sql_file!("../sql/findings_shared.sql", requires = ["findings_indexes"]);
extension_sql_file!("../sql/findings_bypass.sql", requires = ["findings_shared"]);
extension_sql_file!("../sql/findings_functions.sql", requires = ["findings_bypass"]);
extension_sql_file!("../sql/findings_roles.sql", requires = ["findings_functions"]);
extension_sql_file!("../sql/findings_keys.sql", requires = ["findings_roles"]);
extension_sql_file!("../sql/findings_access.sql", requires = ["findings_keys"]);
extension_sql_file!("../sql/findings_issuers.sql", requires = ["findings_access"]);
extension_sql_file!("../sql/check_setup.sql", requires = ["findings_issuers"]);
extension_sql_file!("../sql/changes.sql", requires = ["check_setup"]);
extension_sql_file!("../sql/signatures.sql", requires = ["changes"]);
extension_sql_file!("../sql/privileges.sql", finalize);
