//! Telling the caller who it is, and what its token changes about that.

use serde_json::{Map, Value, json};

use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::store::Store;
use crate::model::identity::claim_mapping::MappedClaims;
use crate::model::identity::proof::Way;
use crate::pg::fmgr::call::export;
use crate::pg::session::view::CallerView;
use crate::pg::values::value::{Json, iso_time};

export!(whoami);

const UNCHECKED_BINDING: &str = "The token's claim \"cnf\" binds it to a key of its holder. Ambit cannot check that, \
    and takes it as a bearer token. To refuse such tokens, give ambit.add_issuer() required_claims => '{\"cnf\": null}'.";

fn whoami(view: CallerView) -> Result<Option<Json>> {
    let (Some(caller), Some(identity)) = (view.logged_in(), view.identity()) else { return Ok(None) };
    let (store, key) = (&view.store, identity.key.as_ref());
    let mut answer = json!({
        "agent": identity.agent.name,
        "agent_id": identity.agent.id,
        "context": store.context_name(caller.context),
        "via": identity.way_in(),
        "key_id": key.map(|key| key.id),
        "key_kind": identity.key_kind(),
        "floor": caller.floor_paths(store),
        "verbs": identity.limits().verbs.names(),
        "capabilities": caller.capabilities(store).granted,
        "expires_at": identity.expires_at().finite().map(iso_time),
    });
    if let (Some(fields), Some(token)) = (answer.as_object_mut(), &identity.proof.token) {
        fields.extend(about_token(store, caller, &identity.proof.way, token));
    }
    Ok(Some(Json::of(answer)))
}

/// Only the fields that have something to say.
fn about_token(store: &dyn Store, caller: &Caller, way: &Way, token: &MappedClaims) -> Map<String, Value> {
    let held = caller.capabilities(store);
    let issuer = if let Way::Token { issuer, .. } = way { store.issuer(*issuer) } else { None };
    let claimed = caller.reach(store).subjects().iter().filter(|subject| subject.claimed_until.is_some());
    let mut groups: Vec<&str> = claimed.map(|group| group.name.as_str()).collect();
    groups.sort_unstable();
    let warnings = held.emptied_by_claim().into_iter().chain(token.is_sender_bound.then(|| UNCHECKED_BINDING.into()));
    [
        ("issuer", json!(issuer.map(|issuer| issuer.name))),
        ("actor", json!(token.actor)),
        ("token_groups", json!(groups)),
        ("narrowed_by", held.claims.iter().map(|(claim, _)| claim.as_str()).collect()),
        ("warnings", warnings.collect()),
    ]
    .into_iter()
    .filter(|(_, value)| !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()))
    .map(|(name, value)| (name.into(), value))
    .collect()
}
