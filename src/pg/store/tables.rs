//! The model's [`Store`], read from the tables of `sql/tables.sql`. Column numbers here follow that file.

use std::rc::Rc;

use pgrx::pg_sys;
use uuid::Uuid;

use super::batch;
use super::row_cache::{ById, Child, Edition, RowCache};
use super::scan::ScanKey::{self, Bytes, Id, Number, Oid, Text};
use super::scan::{Index, Row, Scans};
use super::snapshot::Snapshot;
use super::version::{self, V0_2};
use crate::model::facts::definitions::Section;
use crate::model::facts::records::{
    Agent, ClaimNames, ContextId, Grant, Invite, Issuer, Key, Logged, RoleId, Scope, SigningKey, Trust,
};
use crate::model::facts::store::{Rows, Store};
use crate::model::facts::time::{Clock, Instant};
use crate::model::facts::verbs::{Mode, Verbs};
use crate::pg::catalog::own_relations::{find_relation, relation_oid};
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::{lsyscache, now};
use crate::pg::values::value::{Json, ObjectId};

const CONTEXTS: Index = Index::on(c"_contexts", c"_contexts_pkey");
const CONTEXTS_BY_NAME: Index = Index::on(c"_contexts", c"_contexts_by_name");
const SCOPES: Index = Index::on(c"_scopes", c"_scopes_pkey");
const SCOPES_BY_PARENT: Index = Index { index_only: true, ..Index::on(c"_scopes", c"_scopes_by_parent") };
const GRANTS: Index = Index::on(c"permissions", c"permissions_pkey");
const GRANTS_BY_SCOPE: Index = Index::on(c"permissions", c"_permissions_by_scope");
const RESTRICTING_GRANTS: Index = Index::on(c"permissions", c"_permissions_restricting");
const ADMIN_GRANTS: Index = Index::on(c"permissions", c"_permissions_of_admins");
const AGENTS: Index = Index::on(c"_agents", c"_agents_pkey");
const AGENTS_BY_NAME: Index = Index::on(c"_agents", c"_agents_by_name");
const MEMBERS: Index = Index::on(c"_members", c"_members_pkey");
const MEMBERS_BY_GROUP: Index = Index::on(c"_members", c"_members_by_group");
const KEYS: Index = Index::on(c"_keys", c"_keys_pkey");
const KEYS_BY_HASH: Index = Index::on(c"_keys", c"_keys_by_hash");
const ISSUERS: Index = Index::on(c"_issuers", c"_issuers_pkey");
const ISSUERS_BY_NAME: Index = Index::on(c"_issuers", c"_issuers_by_name");
const SIGNING_KEYS: Index = Index::on(c"_signing_keys", c"_signing_keys_pkey");
const TRUSTS: Index = Index::on(c"_trusted_roles", c"_trusted_roles_by_role");
const INVITES: Index = Index::on(c"_invites", c"_invites_pkey");
const INVITES_BY_HASH: Index = Index::on(c"_invites", c"_invites_by_hash");
const DEFINITIONS: Index = Index::on(c"_definitions", c"_definitions_pkey");
const ASSIGNMENTS: Index = Index::on(c"_role_assignments", c"_role_assignments_pkey");
const ELEVATIONS: Index = Index::on(c"_elevations", c"_elevations_pkey");
const ALLOWANCES: Index = Index::on(c"_allowances", c"_allowances_by_role");
const SCOPES_BY_MAKER: Index = Index::on(c"_scopes", c"_scopes_by_maker");
const SCOPES_BY_CONTEXT: Index = Index::on(c"_scopes", c"_scopes_by_context");
const SYNCED_GRANTS: Index = Index::on(c"_synced_grants", c"_synced_grants_by_grant");
const LOG: Index = Index::on(c"_mutations", c"_mutations_pkey");

fn scope(row: &Row) -> Scope {
    Scope {
        id: row.get(0),
        context: row.get(1),
        parent: row.get(2),
        deleted: row.get::<Instant>(3) != Instant::NEVER,
        inherit: row.get(4),
        has_children: row.get(5),
    }
}

/// From the columns of `_scopes_by_parent`.
fn child(context: ContextId) -> impl Fn(&Row) -> Scope {
    move |row| Scope {
        context,
        parent: row.get(0),
        deleted: row.get::<Instant>(2) != Instant::NEVER,
        id: row.get(3),
        inherit: row.get(4),
        has_children: row.get(5),
    }
}

fn grant(row: &Row) -> Grant {
    Grant {
        agent: row.get(0),
        scope: row.get(1),
        mode: row.get(2),
        verbs: row.get::<Option<Verbs>>(3).unwrap_or_default(),
        expires_at: expiry(row, 5),
    }
}

fn agent(row: &Row) -> Agent {
    Agent {
        id: row.get(0),
        context: row.get(1),
        name: row.get(2),
        kind: row.get(3),
        enabled: row.get(4),
        deleted: row.get(5),
        author: row.get(6),
        house: row.get(7),
    }
}

fn key(row: &Row) -> Key {
    Key {
        id: row.get(0),
        agent: row.get(1),
        context: row.get(9),
        generation: row.get(2),
        kind: row.get(3),
        floor: row.get(4),
        verbs: row.get::<Option<Verbs>>(5).unwrap_or(Verbs::ALL),
        capabilities: row.get(6),
        expires_at: expiry(row, 7),
        revoked: row.get::<Option<Instant>>(8).is_some(),
        keeper: row.get_added(13),
    }
}

fn issuer(row: &Row) -> Issuer {
    Issuer {
        id: row.get(0),
        context: row.get(1),
        name: row.get(2),
        secret: row.get(3),
        jwks: row.get(4),
        issuer: row.get(5),
        audience: row.get(6),
        auto_create: row.get(7),
        names: claim_names(row, 8),
        required_claims: row.get_added(13),
        leeway: row.get_added(14),
    }
}

fn trust(row: &Row) -> Trust {
    Trust { kind: row.get(1), context: row.get(2), header: row.get(3), agent: row.get(4), names: claim_names(row, 5) }
}

fn claim_names(row: &Row, first: usize) -> ClaimNames {
    ClaimNames {
        subject_claim: row.get_added(first),
        agent_prefix: row.get_added(first + 1),
        capabilities_claim: row.get_added(first + 2),
        groups_claim: row.get_added(first + 3),
        group_prefix: row.get_added(first + 4),
    }
}

fn invite(row: &Row) -> Invite {
    Invite {
        id: row.get(0),
        context: row.get(1),
        scope: row.get(2),
        mode: row.get(3),
        inviter: row.get(4),
        inviter_key: row.get(5),
        key_generation: row.get_added(13),
        by_manager: row.get(6),
        expires_at: expiry(row, 7),
        uses_left: row.get::<Option<i32>>(8).map(|max_uses| max_uses - row.get::<i32>(9)),
        revoked: row.get::<Option<Instant>>(10).is_some(),
    }
}

fn expiry(row: &Row, column: usize) -> Instant {
    row.get::<Option<Instant>>(column).unwrap_or(Instant::NEVER)
}

pub struct Tables {
    scans: Scans,
    clock: Rc<Clock>,
    cache: Option<Edition>,
    /// Whether the rows of the open batch are read as they were before it.
    undoes_batch: bool,
}

impl Tables {
    pub fn new(snapshot: Snapshot) -> Self {
        Self { scans: Scans::new(snapshot), clock: Rc::new(Clock::new(now())), cache: None, undoes_batch: false }
    }

    pub(in crate::pg) fn with_cache(snapshot: Snapshot, cache: Edition, clock: Rc<Clock>) -> Self {
        Self { scans: Scans::new(snapshot), clock, cache: Some(cache), undoes_batch: false }
    }

    fn cache(&self) -> Option<&RowCache> {
        self.cache.as_ref()?.cache()
    }

    fn cached<T: Clone>(&self, of: fn(&RowCache) -> &ById<T>, id: Uuid, read: impl Fn() -> Option<T>) -> Option<T> {
        let Some(cache) = self.cache() else { return read() };
        of(cache).get_or_read(id, || read().map(Box::new)).map(|row| *row)
    }

    /// The latest state, but with the rows of the open [`batch`] as they were before it.
    pub fn before_batch() -> Self {
        Self { undoes_batch: true, ..Self::new(Snapshot::latest()) }
    }

    /// The grants of one agent or on one scope. `is_indexed` repeats the condition of a partial index.
    fn grants(&self, index: &Index, of: Uuid, by_scope: bool, is_indexed: fn(&Grant) -> bool) -> Rows<'_, Grant> {
        let stored = self.all(index, &[Id(of)], grant);
        if !self.undoes_batch {
            return stored;
        }
        let unchanged = stored.filter(|grant| batch::earlier_row(grant.agent, grant.scope).is_none());
        Box::new(unchanged.chain(batch::earlier_rows(of, by_scope).into_iter().filter(is_indexed)))
    }

    pub(in crate::pg) fn snapshot(&self) -> &Snapshot {
        self.scans.snapshot()
    }

    fn first<T>(&self, index: &Index, values: &[ScanKey], read: impl Fn(&Row) -> T) -> Option<T> {
        self.scans.matching(index, values, read).next()
    }

    fn all<T>(&self, index: &Index, values: &[ScanKey], read: impl Fn(&Row) -> T + 'static) -> Rows<'_, T> {
        Box::new(self.scans.matching(index, values, read))
    }

    /// Whether a scope's row was deleted from its tree table, so that it cannot be restored.
    pub fn is_purged(&self, scope: Uuid) -> bool {
        self.first(&SCOPES, &[Id(scope)], |row| row.get(6)).unwrap_or(false)
    }

    /// The membership tables that give an agent a grant on a scope, each with a mode that it gives.
    pub fn synced_modes(&self, agent: Uuid, scope: Uuid) -> Vec<(Uuid, Mode)> {
        let read = || self.all(&SYNCED_GRANTS, &[Id(agent), Id(scope)], |row| (row.get(0), row.get(3))).collect();
        if V0_2.is_installed() { read() } else { Vec::new() }
    }

    /// Every scope of a context, deleted or not.
    pub fn scopes_of(&self, context: ContextId) -> Rows<'_, Uuid> {
        self.all(&SCOPES_BY_CONTEXT, &[Id(context)], |row| row.get(0))
    }

    pub fn logged(&self, id: i64) -> Option<Logged> {
        self.first(&LOG, &[Number(id)], |row| Logged {
            context: row.get(2),
            actor: row.get(3),
            key: row.get(4),
            scope: row.get(7),
            agent: row.get(8),
        })
    }

    /// An entry's detail and, for a write to an audited table, who could read the row.
    pub fn logged_row(&self, id: i64) -> Option<(Json, Option<Json>)> {
        self.first(&LOG, &[Number(id)], |row| (row.get(9), row.get_added(10)))
    }
}

/// A relation or a function that has been opened to a confined role.
pub struct Allowance {
    pub relation: Option<u32>,
    pub function: Option<String>,
}

pub(in crate::pg) fn allowances(role: RoleId) -> Vec<Allowance> {
    let read = |row: &Row| Allowance { relation: row.get::<Option<ObjectId>>(1).map(|id| id.0), function: row.get(2) };
    let all = || Tables::new(Snapshot::latest()).all(&ALLOWANCES, &[Oid(role)], read).collect();
    if V0_2.is_installed() { all() } else { Vec::new() }
}

/// The table whose cache entry is invalidated by [`announce_role_change`]. `None` where Ambit is not installed.
pub(in crate::pg) fn announcer() -> Option<pg_sys::Oid> {
    version::extension().and(find_relation(TRUSTS.table))
}

/// At commit, makes confined connections check their prepared statements again, on standbys too.
pub fn announce_role_change() {
    // SAFETY: the table exists.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation_oid(TRUSTS.table)) }
}

/// About how many scopes there are in all contexts, from the table's size and its last statistics.
pub(in crate::pg) fn estimated_scopes() -> f64 {
    const ROWS_PER_UNANALYSED_PAGE: f64 = 80.0;
    let table = Relation::open(relation_oid(SCOPES.table).into()).expect("the table was just found");
    // SAFETY: the table is open.
    let pages = unsafe { pg_sys::RelationGetNumberOfBlocksInFork(table.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM) };
    let (rows_then, pages_then) = (f64::from(table.class().reltuples), f64::from(table.class().relpages));
    f64::from(pages)
        * if pages_then > 1.0 && rows_then > 0.0 { rows_then / pages_then } else { ROWS_PER_UNANALYSED_PAGE }
}

pub(in crate::pg) fn is_superuser(role: RoleId) -> bool {
    lsyscache::superuser_arg(role.into())
}

impl Store for Tables {
    fn clock(&self) -> &Clock {
        &self.clock
    }

    fn context_named(&self, name: &str) -> Option<ContextId> {
        self.first(&CONTEXTS_BY_NAME, &[Text(name)], |row| row.get(0))
    }

    fn context_name(&self, context: ContextId) -> Option<String> {
        self.first(&CONTEXTS, &[Id(context)], |row| row.get(1))
    }

    fn scope(&self, id: Uuid) -> Option<Scope> {
        let read = || self.first(&SCOPES, &[Id(id)], scope);
        let Some(cache) = self.cache() else { return read() };
        cache.scope(id, read)
    }

    fn scope_name(&self, id: Uuid) -> Option<String> {
        self.first(&SCOPES, &[Id(id)], |row| row.get(7))
    }

    fn maker_of(&self, scope: Uuid) -> Option<Uuid> {
        self.first(&SCOPES, &[Id(scope)], |row| row.get_added(8)).flatten()
    }

    fn scopes_made_by(&self, maker: Uuid) -> Rows<'_, Uuid> {
        self.all(&SCOPES_BY_MAKER, &[Id(maker)], |row| row.get(0))
    }

    fn children(&self, parent: &Scope) -> Rows<'_, Scope> {
        let (parent, read) = (*parent, || self.all(&SCOPES_BY_PARENT, &[Id(parent.id)], child(parent.context)));
        let Some(cache) = self.cache() else { return read() };
        let children = cache.children.list(parent.id, || Box::new(read().map(Child::of)));
        Box::new(children.map(move |child| child.under(&parent)))
    }

    fn named_children(&self, parent: &Scope) -> Rows<'_, (String, Scope)> {
        let child = child(parent.context);
        self.all(&SCOPES_BY_PARENT, &[Id(parent.id)], move |row| (row.get(1), child(row)))
    }

    fn child_named(&self, parent: &Scope, name: &str) -> Option<Scope> {
        let backwards = Index { direction: pg_sys::ScanDirection::BackwardScanDirection, ..SCOPES_BY_PARENT };
        self.first(&backwards, &[Id(parent.id), Text(name)], child(parent.context))
    }

    fn grant(&self, agent: Uuid, scope: Uuid) -> Option<Grant> {
        let earlier = self.undoes_batch.then(|| batch::earlier_row(agent, scope)).flatten();
        earlier.unwrap_or_else(|| self.first(&GRANTS, &[Id(agent), Id(scope)], grant))
    }

    fn grants_of(&self, agent: Uuid) -> Rows<'_, Grant> {
        let read = || self.grants(&GRANTS, agent, false, |_| true);
        self.cache().map_or_else(read, |cache| cache.grants.list(agent, read))
    }

    fn restrictions_of(&self, agent: Uuid) -> Rows<'_, Grant> {
        self.grants(&RESTRICTING_GRANTS, agent, false, Grant::restricts)
    }

    fn grants_on(&self, scope: Uuid) -> Rows<'_, Grant> {
        self.grants(&GRANTS_BY_SCOPE, scope, true, |_| true)
    }

    fn admin_grants_on(&self, scope: Uuid) -> Rows<'_, Grant> {
        self.grants(&ADMIN_GRANTS, scope, true, Grant::makes_admin)
    }

    fn agent(&self, id: Uuid) -> Option<Agent> {
        self.cached(|cache| &cache.agents, id, || self.first(&AGENTS, &[Id(id)], agent))
    }

    fn agent_named(&self, context: ContextId, name: &str) -> Option<Agent> {
        let read = || self.first(&AGENTS_BY_NAME, &[Id(context), Text(name)], agent);
        let Some(cache) = self.cache() else { return read() };
        let read_id = || read().map(|agent| cache.agents.add(agent.id, agent));
        self.agent(cache.agents_by_name.get_or_read((context, name.into()), read_id)?)
    }

    fn agents_of(&self, context: ContextId) -> Rows<'_, Agent> {
        self.all(&AGENTS_BY_NAME, &[Id(context)], agent)
    }

    fn groups_of(&self, member: Uuid) -> Rows<'_, Uuid> {
        let read = || self.all(&MEMBERS, &[Id(member)], |row| row.get(1));
        self.cache().map_or_else(read, |cache| cache.groups.list(member, read))
    }

    fn members_of(&self, group: Uuid) -> Rows<'_, Uuid> {
        self.all(&MEMBERS_BY_GROUP, &[Id(group)], |row| row.get(0))
    }

    fn key(&self, id: Uuid) -> Option<Key> {
        self.cached(|cache| &cache.keys, id, || self.first(&KEYS, &[Id(id)], key))
    }

    fn key_by_hash(&self, hash: &[u8]) -> Option<Key> {
        let read = || self.first(&KEYS_BY_HASH, &[Bytes(hash)], key);
        let (Some(cache), Ok(hash)) = (self.cache(), hash.try_into()) else { return read() };
        self.key(cache.keys_by_hash.get_or_read(hash, || read().map(|key| cache.keys.add(key.id, key)))?)
    }

    fn issuer(&self, id: Uuid) -> Option<Issuer> {
        self.first(&ISSUERS, &[Id(id)], issuer)
    }

    fn issuers_of(&self, context: ContextId) -> Rows<'_, Issuer> {
        self.all(&ISSUERS_BY_NAME, &[Id(context)], issuer)
    }

    fn signing_key(&self, context: ContextId) -> Option<SigningKey> {
        self.first(&SIGNING_KEYS, &[Id(context)], |row| SigningKey { secret: row.get(1), role: row.get(2) })
    }

    fn trusts_of(&self, role: RoleId) -> Rows<'_, Trust> {
        let read = || self.all(&TRUSTS, &[Oid(role)], trust);
        self.cache().map_or_else(read, |cache| cache.trusts.list(role, read))
    }

    fn is_superuser(&self, role: RoleId) -> bool {
        is_superuser(role)
    }

    fn invite(&self, id: Uuid) -> Option<Invite> {
        self.first(&INVITES, &[Id(id)], invite)
    }

    fn invite_by_hash(&self, hash: &[u8]) -> Option<Invite> {
        self.first(&INVITES_BY_HASH, &[Bytes(hash)], invite)
    }

    fn definition(&self, context: ContextId, section: Section, name: &str) -> Option<String> {
        self.first(&DEFINITIONS, &[Id(context), Text(section.name()), Text(name)], |row| row.get(3))
    }

    fn definitions(&self, context: ContextId, section: Section) -> Rows<'_, (String, String)> {
        self.all(&DEFINITIONS, &[Id(context), Text(section.name())], |row| (row.get(2), row.get(3)))
    }

    fn roles_of(&self, agent: Uuid) -> Rows<'_, String> {
        self.all(&ASSIGNMENTS, &[Id(agent)], |row| row.get(1))
    }

    fn elevations_of(&self, agent: Uuid, credential: &str) -> Rows<'_, (String, Instant)> {
        self.all(&ELEVATIONS, &[Id(agent), Text(credential)], |row| (row.get(2), row.get(3)))
    }
}
