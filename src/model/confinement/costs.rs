//! The functions that do more than linear work and check no interrupts, with the longest that one call can take.
//!
//! No timeout can stop such a call, so it does not start unless it would end in time. The others need no entry. They are
//! linear, or check interrupts (regular expressions, text search's parser, `lquery`), or their type bounds them (`numeric`).
//!
//! The factors are nanoseconds, measured with each function's worst input on an x86-64 server and rounded up.

use unicode_normalization::char::{canonical_combining_class, decompose_compatible};

use self::Measure::*;
use crate::model::facts::error::{Code, Error};

/// How far a call may run past a timeout.
pub const GRACE_NANOS: f64 = 1e9;

/// A size of one argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Bytes,
    /// Of an array.
    Elements,
    /// The longest run of combining marks in a text.
    Marks,
    /// The tags and attributes of a piece of XML.
    Markup,
    /// The most attributes in one of its tags.
    Attributes,
    /// The operands of a `tsquery`.
    Terms,
    /// Those of them that match by prefix.
    Prefixes,
    /// 0 if a `jsonpath` compares only with single values. Otherwise, how often it can compare one part of the document with
    /// another. It is read from the path's text.
    ComparesParts,
    /// At least the largest number in a list of options.
    LargestNumber,
}

/// Takes the measures of the arguments, by their places, and gives nanoseconds.
pub type Cost = fn(&dyn Fn(usize, Measure) -> f64) -> f64;

/// By the name of the C function, which its operators, its overloads and citext's aliases share.
pub fn of_built_in(symbol: &str) -> Option<Cost> {
    Some(match symbol {
        "translate" => |size| 5.0 * size(0, Bytes) * size(1, Bytes),
        "btrim" | "ltrim" | "rtrim" | "textlike" | "textnlike" | "texticlike" | "texticnlike" | "bytealike"
        | "byteanlike" => |size| 2.0 * size(0, Bytes) * size(1, Bytes),
        "textpos" | "replace_text" | "split_part" | "text_to_array" | "text_to_array_null" | "text_to_table"
        | "text_to_table_null" | "byteatrim" | "bytealtrim" | "byteartrim" => {
            |size| 0.5 * size(0, Bytes) * size(1, Bytes)
        }
        "byteapos" => |size| 0.03 * size(0, Bytes) * size(1, Bytes),
        "bitposition" => |size| 10.0 * size(0, Bytes) * size(1, Bytes),
        "unicode_normalize_func" | "unicode_is_normalized" => |size| 10.0 * size(0, Bytes) * size(0, Marks),

        // Each comparison of two elements checks interrupts, but a NULL is passed over with none.
        "arrayoverlap" | "arraycontains" | "arraycontained" => |size| 1.5 * size(0, Elements) * size(1, Elements),
        "jsonb_contains" | "jsonb_contained" => |size| 0.8 * size(0, Bytes) * size(1, Bytes),
        "jsonb_exists_any" | "jsonb_exists_all" | "jsonb_delete_array" => {
            |size| 1.5 * size(0, Bytes) * size(1, Elements)
        }
        _ if symbol.starts_with("jsonb_path_") => |size| {
            // A literal in the path is a part too.
            let parts = size(0, Bytes) + size(2, Bytes) + 16.0;
            0.3 * parts * (parts * size(1, ComparesParts) + size(2, Bytes))
        },

        "ts_rank_tt" | "ts_rank_ttf" | "ts_rankcd_tt" | "ts_rankcd_ttf" => |size| ranking(size, 0),
        "ts_rank_wtt" | "ts_rank_wttf" | "ts_rankcd_wtt" | "ts_rankcd_wttf" => |size| ranking(size, 1),
        "ts_headline_opt" | "ts_headline_json_opt" | "ts_headline_jsonb_opt" => |size| fragments(size, 0),
        "ts_headline_byid_opt" | "ts_headline_json_byid_opt" | "ts_headline_jsonb_byid_opt" => {
            |size| fragments(size, 1)
        }
        "tsquery_rewrite" => |size| 3.0 * size(0, Terms) * (size(0, Terms) + size(1, Terms)),

        "path_distance" | "poly_distance" => |size| 2.5 * size(0, Bytes) * size(1, Bytes),
        "path_inter" | "poly_overlap" => |size| 0.25 * size(0, Bytes) * size(1, Bytes),
        "poly_same" => |size| 0.01 * size(0, Bytes) * size(1, Bytes),

        "xpath" | "xpath_exists" | "xmlexists" => |size| 1.2 * size(1, Markup).powi(2),
        "texttoxml" | "xml_is_well_formed" | "xml_is_well_formed_content" | "xml_is_well_formed_document" => {
            |size| 1.2 * size(0, Markup) * size(0, Attributes)
        }
        _ => return None,
    })
}

/// The same for the extensions that a confined role may use.
pub fn of_added(symbol: &str) -> Option<Cost> {
    Some(match symbol {
        // pg_trgm checks interrupts from PostgreSQL 16 on.
        _ if symbol.contains("word_similarity") && !cfg!(feature = "pg15") => return None,
        _ if symbol.contains("word_similarity") && symbol.contains("commutator") => |size| size(0, Bytes).powi(2),
        _ if symbol.contains("word_similarity") => |size| size(1, Bytes).powi(2),
        // ltree.
        "ltree_index" | "ltxtq_exec" | "ltxtq_rexec" | "_ltxtq_exec" | "_ltxtq_rexec" | "_ltxtq_extract_exec" => {
            |size| 0.05 * size(0, Bytes) * size(1, Bytes)
        }
        _ => return None,
    })
}

/// Each position that a term matches is compared with those of the other terms.
fn ranking(size: &dyn Fn(usize, Measure) -> f64, vector: usize) -> f64 {
    const MAX_POSITIONS: f64 = 256.0;
    let (in_vector, of_terms) = (size(vector, Bytes) / 2.0, size(vector + 1, Terms) * MAX_POSITIONS);
    let matched = in_vector.min(of_terms) + in_vector * size(vector + 1, Prefixes);
    6.0 * matched * matched.min(of_terms)
}

/// Each of `MaxFragments` is chosen from all the matches in the document.
fn fragments(size: &dyn Fn(usize, Measure) -> f64, document: usize) -> f64 {
    let words = size(document, Bytes) / 2.0;
    1.5 * words * words.min(size(document + 2, LargestNumber))
}

#[derive(Clone, Copy, Default)]
pub struct QuerySize {
    pub items: usize,
    pub nodes: usize,
}

/// The planner compares each condition, aggregate, column and subquery of a statement with the others, node by node.
pub fn of_planning(size: QuerySize) -> f64 {
    5.0 * size.items as f64 * size.nodes as f64
}

/// `what` is the work that is refused.
pub fn too_long(what: &str) -> Error {
    Code::LimitExceeded
        .error(format!("{what} could run past the timeout, and cannot be interrupted"))
        .hint("Do the work in smaller pieces, or ask a superuser for a longer timeout.")
}

/// After a `tsquery`'s count come its items. An operand has this type, then its weights, and then whether it is a prefix.
const QUERY_ITEM_BYTES: usize = 12;
const OPERAND: u8 = 1;

impl Measure {
    /// The most that a value of that length can have.
    pub fn at_most(self, bytes: f64) -> f64 {
        match self {
            Bytes | Marks | Markup | Attributes => bytes,
            // A NULL takes one bit.
            Elements => 8.0 * bytes,
            Terms | Prefixes => bytes / QUERY_ITEM_BYTES as f64,
            ComparesParts => f64::INFINITY,
            LargestNumber => i32::MAX.into(),
        }
    }

    /// Of what follows a value's header.
    pub fn of(self, value: &[u8]) -> f64 {
        let word = |place: usize| {
            value.get(place * 4..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_ne_bytes(*word))
        };
        let count = |part: &[u8], marks: &[u8]| part.iter().filter(|byte| marks.contains(byte)).count();
        let operands = || {
            let items = value.get(4..).unwrap_or_default().chunks_exact(QUERY_ITEM_BYTES);
            items.take(word(0) as usize).filter(|item| item.first() == Some(&OPERAND))
        };
        (match self {
            Bytes => value.len(),
            // The number of dimensions, the place of the NULLs and the type come before the length of each dimension.
            Elements if word(0) == 0 => 0,
            Elements => (0..word(0) as usize).map(|dimension| word(3 + dimension) as usize).product(),
            Marks => str::from_utf8(value).map_or(value.len(), longest_run_of_marks),
            Markup => count(value, b"<="),
            Attributes => value.split(|byte| *byte == b'<').map(|tag| count(tag, b"=")).max().unwrap_or(0),
            Terms => operands().count(),
            Prefixes => operands().filter(|item| item.get(2) != Some(&0)).count(),
            ComparesParts => compares_parts(&without_strings(value)),
            LargestNumber => {
                let words = value.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
                let digits = words.filter(|word| word.first().is_some_and(u8::is_ascii_digit)).map(<[u8]>::len).max();
                16_usize.saturating_pow(digits.unwrap_or(0) as u32)
            }
        }) as f64
    }
}

fn longest_run_of_marks(text: &str) -> usize {
    let (mut run, mut longest) = (0, 0);
    for character in text.chars() {
        decompose_compatible(character, |part| {
            run = if canonical_combining_class(part) == 0 { 0 } else { run + 1 };
            longest = longest.max(run);
        });
    }
    longest
}

/// Keeps the quotes.
fn without_strings(path: &[u8]) -> String {
    let (mut is_inside, mut is_escaped) = (false, false);
    let outside = path.iter().filter(|byte| {
        let is_quote = **byte == b'"' && !is_escaped;
        is_escaped = **byte == b'\\' && !is_escaped;
        is_inside ^= is_quote;
        is_quote || !is_inside
    });
    outside.map(|byte| char::from(*byte)).collect()
}

/// PostgreSQL prints a space on each side of an operator. What follows one is a single value, or a variable, if it starts as
/// those do and is not copied.
fn compares_parts(path: &str) -> usize {
    /// `**` lists a part once for each level above it.
    const LEVELS: usize = 1000;
    let steps = |step| path.matches(step).count() as u32;
    let copies = [(2, steps(",")), (3, steps(".keyvalue()")), (LEVELS, steps("**").saturating_sub(1))]
        .into_iter()
        .fold(1_usize, |copies, (factor, times)| copies.saturating_mul(usize::saturating_pow(factor, times)));
    let is_single = |word: &str| {
        matches!(
            word.as_bytes(),
            [b'0'..=b'9' | b'"' | b't' | b'f' | b'n', ..] | [b'-', b'0'..=b'9', ..] | [b'$', b'"', ..]
        ) && (copies == 1 || !word.contains(['[', '?', '*', '(', '$']))
    };
    let is_operator = |word| matches!(word, "==" | "!=" | "<" | "<=" | ">" | ">=");
    let compares =
        path.split(' ').zip(path.split(' ').skip(1)).any(|(word, next)| is_operator(word) && !is_single(next));
    if compares { copies.saturating_mul(copies) } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_comparison_with_the_document_is_quadratic() {
        assert_eq!(ComparesParts.of(br#"$."a"[*]?(@."b" >= -5 && @."c" == "x == @" || @ < $"least")"#), 0.0);
        assert_eq!(ComparesParts.of(br#"($."a,\"," == $."b")"#), 1.0);
        assert_eq!(ComparesParts.of(br#"$?(@."a" < -@."b")"#), 1.0);
        assert_eq!(ComparesParts.of(br#"$[0,1]?(@ == "a")"#), 0.0);
        assert_eq!(ComparesParts.of(br#"($[0,0] == "a b"[0,0])"#), 16.0);
    }

    #[test]
    fn marks_count_as_they_decompose() {
        assert_eq!(Marks.of("naïve café 日本語".as_bytes()), 1.0);
        assert_eq!(Marks.of("a\u{301}\u{316}\u{ff9e}b\u{301}".as_bytes()), 3.0);
    }

    #[test]
    fn attributes_count_for_each_tag() {
        let xml = br#"<a b="" c=""><d e=""/></a>"#;
        assert_eq!((Attributes.of(xml), Markup.of(xml)), (2.0, 6.0));
    }
}
