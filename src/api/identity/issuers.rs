//! Who may sign tokens: other issuers, and Ambit itself.

use crate::api::act::Manager;
use crate::api::log::Entry;
use crate::model::facts::error::{Code, Result, invalid};
use crate::model::facts::names;
use crate::model::facts::store::Store;
use crate::model::facts::time::Span;
use crate::model::identity::proof::Way;
use crate::model::identity::{jwks, secret, token};
use crate::pg::calls::call::{HandlesSecret, arguments, export};
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::values::value::Json;

export!(add_issuer, remove_issuer, set_signing_secret, mint_token);

arguments! {
    struct NewIssuer {
        name: String,
        secret: Option<String>,
        jwks: Option<Json>,
        issuer: Option<String>,
        audience: Option<String>,
        auto_create: bool,
    }
}

fn add_issuer(handling: HandlesSecret, Manager(act): Manager, new: NewIssuer) -> Result<()> {
    names::check("issuer name", &new.name)?;
    if new.secret.is_none() && new.jwks.is_none() {
        return Err(invalid("an issuer needs a secret or a JWKS"));
    }
    if let Some(shared) = &new.secret {
        secret::check_supplied(shared, secret::MIN_SUPPLIED_BYTES)?;
        if shared.trim_start().starts_with("-----BEGIN") {
            return Err(invalid("a PEM key is not a shared secret").hint("Pass public keys as jwks."));
        }
    }
    let key_set = new.jwks.map(|Json(text)| jwks::parse(&text).map(|_| text)).transpose()?;
    sql::run(
        "INSERT INTO ambit._issuers VALUES (gen_random_uuid(), $1, $2, $3, $4, $5, $6, $7)
         ON CONFLICT (context_id, name) DO UPDATE SET secret = $3, jwks = $4, issuer = $5, audience = $6, auto_create = $7",
        &[&act.context(), &new.name, &new.secret, &key_set, &new.issuer, &new.audience, &new.auto_create],
    );
    act.log(Entry::new("add_issuer").with("name", &new.name));
    handling.done(())
}

fn remove_issuer(Manager(act): Manager, name: String) -> Result<()> {
    if sql::run("DELETE FROM ambit._issuers WHERE context_id = $1 AND name = $2", &[&act.context(), &name]) > 0 {
        act.log(Entry::new("remove_issuer").with("name", &name));
    }
    Ok(())
}

fn set_signing_secret(
    handling: HandlesSecret,
    Manager(act): Manager,
    shared: String,
    role: Option<String>,
) -> Result<()> {
    secret::check_supplied(&shared, token::MIN_SECRET_BYTES)?;
    role.iter().try_for_each(|role| names::check("role", role))?;
    sql::run(
        "INSERT INTO ambit._signing_keys VALUES ($1, $2, $3)
         ON CONFLICT (context_id) DO UPDATE SET secret = $2, role = $3",
        &[&act.context(), &shared, &role],
    );
    act.log(Entry::new("set_signing_secret").with("role", &role));
    handling.done(())
}

fn mint_token(view: View, ttl: Span) -> Result<String> {
    let caller = view.require_login()?;
    let identity = caller.require_identity()?;
    let key = identity.key.as_ref().filter(|_| matches!(identity.proof.way, Way::Key(_)));
    let key = key.ok_or_else(|| Code::WrongKeyKind.error("only a login by API key can mint a token"))?;
    let signing_key =
        view.store.signing_key(caller.context).ok_or_else(|| invalid("the context has no signing secret"))?;
    token::mint(key, &signing_key, view.store.clock().now(), ttl)
}
