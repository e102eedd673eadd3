//! Minting tokens from a key, and the secret that signs them.

use super::keys::resolve_floor;
use super::overloads::require_execute;
use crate::api::act::Manager;
use crate::api::log::Entry;
use crate::model::caller::Caller;
use crate::model::facts::definitions::Words;
use crate::model::facts::error::{Code, Result, invalid};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::Key;
use crate::model::facts::store::Store;
use crate::model::facts::time::Span;
use crate::model::facts::verbs::Verbs;
use crate::model::identity::minted::{self, Narrowing, NewToken};
use crate::model::identity::proof::Way;
use crate::model::identity::secret;
use crate::pg::fmgr::call::{HandlesSecret, export};
use crate::pg::session::view::CallerView;
use crate::pg::store::writes;
use crate::pg::sys::report;

export!(set_signing_secret, mint_token, mint_narrower_token);

fn set_signing_secret(
    handling: HandlesSecret,
    Manager(act): Manager,
    shared: String,
    role: Option<String>,
) -> Result<()> {
    secret::check_supplied(&shared, minted::MIN_SECRET_BYTES)?;
    role.iter().try_for_each(|role| names::check("role", role))?;
    if shared.trim() != shared {
        report::warning("the secret begins or ends with a space or a newline, and tokens are signed with that too");
    }
    writes::keys::set_signing_secret(act.context(), &shared, role.as_deref());
    act.log(Entry::new("set_signing_secret").with("role", &role));
    handling.done(())
}

fn mint_token(view: CallerView, ttl: Span) -> Result<String> {
    sign(&view.store, minting_key(view.require_login()?)?, NewToken::whole(ttl))
}

/// The limits need no check against the key's, because both apply whenever the token is used.
fn mint_narrower_token(
    view: CallerView,
    ttl: Span,
    floor: Option<Vec<Reference>>,
    verbs: Option<Verbs>,
    capabilities: Option<Words>,
    actor: Option<String>,
) -> Result<String> {
    require_execute("ambit.mint_token(interval)")?;
    let (caller, store) = (view.require_login()?, &view.store);
    let key = minting_key(caller)?;
    actor.iter().try_for_each(|actor| names::check("actor", actor))?;
    let capabilities = capabilities.map(|Words(list)| list);
    capabilities.iter().try_for_each(|list| caller.capabilities(store).catalogue.check_known(list))?;
    let floor = floor.map(|floor| resolve_floor(store, caller, &floor)).transpose()?;
    let narrowing = Narrowing { floor, verbs: verbs.map(Verbs::names), capabilities };
    sign(store, key, NewToken { ttl, narrowing, actor })
}

fn minting_key(caller: &Caller) -> Result<&Key> {
    let identity = caller.require_identity()?;
    let key = identity.key.as_ref().filter(|_| matches!(identity.proof.way, Way::Key(_)));
    key.ok_or_else(|| Code::WrongKeyKind.error("only a login by API key can mint a token"))
}

fn sign(store: &dyn Store, key: &Key, token: NewToken) -> Result<String> {
    let signing_key = store.signing_key(key.context).ok_or_else(|| invalid("the context has no signing secret"))?;
    token.sign(key, &signing_key, store.clock().now())
}
