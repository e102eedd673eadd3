//! The errors that Ambit raises. Their codes are public contract.

use serde_json::{Map, Value};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Unauthenticated,
    InvalidCredential,
    MissingScope,
    OutOfScope,
    GrantorCeiling,
    WrongKeyKind,
    Forbidden,
    Confined,
    LastAdmin,
    Cycle,
    NotFound,
    InvalidArgument,
    InvalidInvite,
    LimitExceeded,
}

impl Code {
    pub fn error(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into(), hint: None, fields: Map::new() }
    }
}

#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    pub hint: Option<String>,
    fields: Map<String, Value>,
}

impl std::fmt::Display for Error {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl Error {
    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Adds a field to the JSON of the error's DETAIL.
    pub fn with(mut self, field: &str, value: impl serde::Serialize) -> Self {
        self.fields.insert(field.into(), serde_json::json!(value));
        self
    }

    /// Names the place of the mistake in a document.
    pub fn at(mut self, place: &str) -> Self {
        self.message = format!("{place}: {}", self.message);
        self.with("place", place)
    }

    pub fn detail(&self) -> String {
        let mut detail = self.fields.clone();
        detail.insert("error".into(), serde_json::json!(self.code));
        detail.insert("message".into(), self.message.as_str().into());
        Value::Object(detail).to_string()
    }
}

pub fn invalid(message: impl Into<String>) -> Error {
    Code::InvalidArgument.error(message)
}

pub fn not_found(what: &str, name: &str) -> Error {
    Code::NotFound.error(format!("{what} {} was not found", quoted(name)))
}

pub const RUN_UPDATE: &str = "Run ALTER EXTENSION ambit UPDATE.";

/// For what the library can do and the installed version of the extension cannot.
pub fn needs_update(message: impl Into<String>) -> Error {
    invalid(message).hint(RUN_UPDATE)
}

pub fn unauthenticated() -> Error {
    Code::Unauthenticated
        .error("nobody is logged in, or the login has expired or was revoked")
        .hint("Call ambit.login() in this transaction.")
}

pub fn check_limit(size: usize, limit: usize, unit: &str) -> Result<()> {
    if size > limit {
        return Err(Code::LimitExceeded.error(format!("the limit is {limit} {unit}")).with("limit", limit));
    }
    Ok(())
}

/// A user's text as a message shows it: quoted, escaped and of bounded length.
pub fn quoted(text: &str) -> String {
    const SHOWN_CHARS: usize = 120;
    let shown: String = text.chars().take(SHOWN_CHARS).collect();
    let ellipsis = if shown.len() < text.len() { "..." } else { "" };
    format!("{}{ellipsis}", Value::String(shown))
}
