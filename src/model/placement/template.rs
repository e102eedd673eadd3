//! Templates such as `teams/{team_id}/boards/{id}`, which make a path or a name from a row's own columns.
//!
//! Their JSON is stored with the table, so its form is fixed. A placeholder holds a column's place in a list
//! that the table keeps, and so follows a rename.

use serde::{Deserialize, Serialize};

use super::segment;
use crate::model::facts::error::{Error, Result, invalid, quoted};
use crate::model::facts::path::{self, Path};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placeholder {
    pub column: usize,
    /// The way to a field of a `jsonb` column.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<String>,
    /// Makes several segments of the value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub split: Option<char>,
}

impl Placeholder {
    /// Whether it stands for a column's whole value.
    pub fn is_whole(&self) -> bool {
        self.fields.is_empty() && self.split.is_none()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Part {
    Literal(String),
    Value(Placeholder),
}

/// The value of each placeholder in turn, as text.
pub type Values = Vec<Option<String>>;

/// In a path each part is a segment. In a name the parts are joined as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Template(pub Vec<Part>);

fn mistake(fault: impl Into<String>) -> Error {
    invalid(fault).hint("Write a path such as teams/{team_id}, with {column}, {column->>field} or, last, {column:.}.")
}

impl Template {
    /// Adds the columns that it names to `columns`.
    pub fn parse_path(text: &str, columns: &mut Vec<String>) -> Result<Self> {
        let mut parts = Vec::new();
        let pieces = Self::parse_name(text.trim_matches('/'), columns)?.0;
        for (index, piece) in pieces.iter().enumerate() {
            let (follows, precedes) = (index > 0, index + 1 < pieces.len());
            let is_whole = |text: &str| (!follows || text.starts_with('/')) && (!precedes || text.ends_with('/'));
            match piece {
                Part::Literal(text) if is_whole(text) && !text.contains("//") => {
                    parts.extend(Path::parse(text)?.segments().iter().cloned().map(Part::Literal));
                }
                Part::Value(value) if value.split.is_some() && precedes => {
                    return Err(mistake("a placeholder that splits its value must come last"));
                }
                Part::Value(_) if !matches!(pieces.get(index + 1), Some(Part::Value(_))) => parts.push(piece.clone()),
                _ => return Err(mistake(format!("in {} a placeholder is not a whole segment", quoted(text)))),
            }
        }
        path::check_size(parts.len(), 0)?;
        if !matches!(parts.first(), Some(Part::Literal(_))) {
            return Err(mistake(format!("the first segment of {} must be literal: it names the house", quoted(text))));
        }
        Ok(Self(parts))
    }

    /// The same for a name such as `user:{user_id}`.
    pub fn parse_name(text: &str, columns: &mut Vec<String>) -> Result<Self> {
        path::check_size(0, text.len())?;
        let unmatched = || mistake(format!("{} has a brace with no partner", quoted(text)));
        let (mut parts, mut rest) = (Vec::new(), text);
        while !rest.is_empty() {
            let (literal, opened) =
                rest.split_once('{').map_or((rest, None), |(literal, opened)| (literal, Some(opened)));
            let closed = opened.map(|opened| opened.split_once('}').ok_or_else(unmatched)).transpose()?;
            if literal.contains('}') || closed.is_some_and(|(inside, _)| inside.contains('{')) {
                return Err(unmatched());
            }
            parts.extend((!literal.is_empty()).then(|| Part::Literal(literal.into())));
            parts.extend(closed.map(|(inside, _)| placeholder(inside, columns)).transpose()?.map(Part::Value));
            rest = closed.map_or("", |(_, after)| after);
        }
        Ok(Self(parts))
    }

    pub fn placeholders(&self) -> impl Iterator<Item = &Placeholder> {
        self.0.iter().filter_map(|part| if let Part::Value(value) = part { Some(value) } else { None })
    }

    /// The segments before the first placeholder.
    pub fn prefix(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map_while(|part| if let Part::Literal(text) = part { Some(text.as_str()) } else { None })
    }

    /// How many of the placeholders give a path's first segments.
    pub fn values_in(&self, segments: usize) -> usize {
        self.0.iter().take(segments).filter(|part| matches!(part, Part::Value(_))).count()
    }

    /// How many segments lie between the prefix and a placeholder, with that placeholder. They count from zero.
    pub fn placeholder_at(&self, level: usize) -> Option<(usize, &Placeholder)> {
        let after_prefix = self.0.iter().skip(self.prefix().count()).enumerate();
        let depths = after_prefix.filter(|(_, part)| matches!(part, Part::Value(_))).map(|(depth, _)| depth);
        depths.zip(self.placeholders()).nth(level)
    }

    pub fn house(&self) -> &str {
        self.prefix().next().unwrap_or_default()
    }

    /// A row's path, up to its first NULL. Segments are made only as far as they are asked for.
    pub fn segments<'a>(&'a self, values: &'a [Option<String>]) -> impl Iterator<Item = String> + 'a {
        let mut values = values.iter();
        let pieces = self.0.iter().map_while(move |part| match part {
            Part::Literal(text) => Some((text.as_str(), None)),
            Part::Value(value) => Some((values.next()?.as_deref()?, Some(value.split))),
        });
        pieces.flat_map(|(text, split)| {
            let spell = move |piece: &str| if split.is_some() { segment::encode(piece) } else { piece.into() };
            text.split(move |c| split == Some(Some(c))).map(spell)
        })
    }

    /// `None` if a value is NULL.
    pub fn path(&self, values: &[Option<String>]) -> Option<Result<Path>> {
        let segments = self.segments(values).take(path::MAX_LEVELS + 1);
        values.iter().all(Option::is_some).then(|| Path::parse(&segments.collect::<Vec<_>>().join("/")))
    }

    /// `None` if a value is NULL.
    pub fn name(&self, values: &[Option<String>]) -> Option<String> {
        let mut values = values.iter();
        let spell = |part: &Part| match part {
            Part::Literal(text) => Some(text.clone()),
            Part::Value(_) => values.next()?.clone(),
        };
        self.0.iter().map(spell).collect()
    }

    /// What the placeholders must hold for a row to lie at or below a path. `None` if no row can.
    ///
    /// The path may end before the last placeholder. One that splits gets all the segments that are left.
    pub fn bindings<'a>(&'a self, path: &'a [String]) -> Option<Vec<(&'a Placeholder, &'a [String])>> {
        let (mut bindings, mut rest) = (Vec::new(), path);
        for part in &self.0 {
            let Some((segment, after)) = rest.split_first() else { break };
            match part {
                Part::Literal(text) if text != segment => return None,
                Part::Literal(_) => rest = after,
                Part::Value(value) if value.split.is_some() => bindings.push((value, std::mem::take(&mut rest))),
                Part::Value(value) => {
                    bindings.push((value, std::slice::from_ref(segment)));
                    rest = after;
                }
            }
        }
        rest.is_empty().then_some(bindings)
    }

    /// The text that it was parsed from, with the columns' present names.
    pub fn show(&self, columns: &[&str], separator: &str) -> String {
        let show = |part: &Part| match part {
            Part::Literal(text) => text.clone(),
            Part::Value(value) => {
                let name = columns.get(value.column).copied().unwrap_or_default();
                let field = value.fields.split_last().map(|(last, before)| {
                    before.iter().map(|field| format!("->{field}")).collect::<String>() + "->>" + last
                });
                let split = value.split.map(|separator| format!(":{separator}"));
                format!("{{{name}{}{}}}", field.unwrap_or_default(), split.unwrap_or_default())
            }
        };
        self.0.iter().map(show).collect::<Vec<_>>().join(separator)
    }
}

fn placeholder(inside: &str, columns: &mut Vec<String>) -> Result<Placeholder> {
    let mut ending = inside.char_indices().rev();
    let (source, split) = match (ending.next(), ending.next()) {
        (Some((_, separator)), Some((colon, ':'))) => (inside.split_at(colon).0, Some(separator)),
        _ => (inside, None),
    };
    let (before, last) = source.rsplit_once("->>").map_or((source, None), |(before, last)| (before, Some(last)));
    let mut words = before.split("->").chain(last).map(unquoted);
    let (column, fields): (_, Vec<String>) = (words.next().unwrap_or_default(), words.collect());
    if column.is_empty()
        || fields.iter().any(|field| field.is_empty() || field.starts_with('>'))
        || (last.is_none() && !fields.is_empty())
    {
        return Err(mistake(format!("{} is not a placeholder", quoted(&format!("{{{inside}}}")))));
    }
    Ok(Placeholder { column: place_of(column, columns), fields, split })
}

/// A name as it is, or in the quotes that SQL would need.
pub fn unquoted(word: &str) -> String {
    let word = word.trim();
    ['"', '\''].into_iter().find_map(|quote| word.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(word).into()
}

/// Where a column is in the list, to which it is added if it is new.
pub fn place_of(column: String, columns: &mut Vec<String>) -> usize {
    columns.iter().position(|known| *known == column).unwrap_or_else(|| {
        columns.push(column);
        columns.len() - 1
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(template: &str, values: &[Option<&str>]) -> Vec<String> {
        let values: Values = values.iter().map(|value| value.map(String::from)).collect();
        Template::parse_path(template, &mut Vec::new()).unwrap().segments(&values).collect()
    }

    #[test]
    fn a_value_is_one_segment_unless_it_is_split() {
        assert_eq!(path("t/{a}/b/{id}", &[Some("x/y"), Some("7")]), ["t", "x%2Fy", "b", "7"]);
        assert_eq!(path("t/{a}/b/{id}", &[Some("x"), None]), ["t", "x", "b"]);
        assert_eq!(path("t/{a:/}", &[Some("x//..")]), ["t", "x", "%", "%2E%2E"]);
    }

    #[test]
    fn a_template_reads_back() {
        let (text, mut columns) = ("t/{a}/u/{p->x->>y}/{p->>z:.}", Vec::new());
        let template = Template::parse_path(text, &mut columns).unwrap();
        assert_eq!(columns, ["a", "p"]);
        assert_eq!(template.show(&["a", "p"], "/"), text);
    }

    #[test]
    fn mistakes_are_refused() {
        let bad_paths = ["", "{a}", "t/x{a}", "t/{a}x", "t/{a}{b}", "t//{a}", "t/../{a}"];
        let bad_placeholders = ["t/{a", "t/a}", "t/{}", "t/{a:.}/x", "t/{p->x}"];
        for text in bad_paths.into_iter().chain(bad_placeholders) {
            assert!(Template::parse_path(text, &mut Vec::new()).is_err(), "{text}");
        }
    }
}
