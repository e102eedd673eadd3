//! The changes of keys that a transaction has made, kept until its commit judges them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use uuid::Uuid;

use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Error, quoted};
use crate::model::facts::store::Store;
use crate::pg::session::{commit, settings, view};
use crate::pg::store::snapshot::{self, Snapshot};
use crate::pg::store::tables::Tables;
use crate::pg::store::version::V0_2;

/// The transaction, and its changes. Each has the subtransaction that made it, and so follows savepoints.
pub struct Noted<T>(RefCell<(u64, BTreeMap<T, u32>)>);

impl<T: Ord> Noted<T> {
    pub const fn new() -> Self {
        Self(RefCell::new((0, BTreeMap::new())))
    }

    pub fn add(&self, change: T) {
        let made_in = commit::subtransaction_id();
        let (transaction, changes) = &mut *self.0.borrow_mut();
        if std::mem::replace(transaction, view::transaction()) != *transaction {
            changes.clear();
        }
        let first = changes.entry(change).or_insert(made_in);
        if !snapshot::is_own_transaction(*first) {
            *first = made_in;
        }
    }

    /// What `pick` makes of the changes that stand, from `first` on, until it gives `None`.
    pub fn run_from<U>(&self, first: &T, pick: impl Fn(&T) -> Option<U>) -> Vec<U> {
        let (transaction, changes) = &*self.0.borrow();
        let run = changes.range(first..).map_while(|(change, made_in)| Some((pick(change)?, *made_in)));
        let stands = |made_in| *transaction == view::transaction() && snapshot::is_own_transaction(made_in);
        run.filter_map(|(picked, made_in)| stands(made_in).then_some(picked)).collect()
    }

    /// None are left if the transaction has gone on to drop the extension.
    pub fn take(&self) -> Vec<T> {
        let stands = |made_in| snapshot::is_own_transaction(made_in) && V0_2.is_installed();
        self.0.take().1.into_iter().filter_map(|(change, made_in)| stands(made_in).then_some(change)).collect()
    }
}

/// The database without this transaction's own writes.
pub fn before_transaction() -> Tables {
    Tables::new(Snapshot::active().until(0))
}

/// It names the scope only for a caller that sees it, since a cascade reaches hidden rows.
pub fn left_behind(store: &dyn Store, change: &str, scope: Uuid) -> Error {
    let refusal = |place: &str| Code::Forbidden.error(format!("{change} would leave a restriction behind on {place}"));
    match Caller::of(store, &settings::connection()).ok().and_then(|caller| caller.visible_path(store, scope)) {
        Some(path) => refusal(&format!("the scope {}", quoted(&path))).with("scope", path).with("scope_id", scope),
        None => refusal("a scope"),
    }
}
