//! What a run's parts must agree on to form one trace. A span's id follows from what it stands for, so an agent can hand
//! it to a test long before the span itself is made from the run directory.

use serde::{Deserialize, Serialize};

use crate::Digest;
use crate::ids::Lease;

pub const TRACEPARENT: &str = "TRACEPARENT";
pub const TRACESTATE: &str = "TRACESTATE";

/// The trace that a run belongs to. Ids are in lower-case hex.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TraceContext {
    pub id: String,
    /// The caller's span.
    pub parent: Option<String>,
    pub sampled: bool,
    pub state: Option<String>,
}

impl TraceContext {
    /// A trace of its own.
    pub fn of_run(run_id: &str) -> Self {
        let id = Digest::of(format!("trace {run_id}").as_bytes()).to_string()[..32].to_owned();
        Self {
            id,
            parent: None,
            sampled: true,
            state: None,
        }
    }

    /// Reads a W3C `traceparent`. A later version may have more fields.
    pub fn continuing(traceparent: &str, state: Option<String>) -> Option<Self> {
        let fields: Vec<&str> = traceparent.trim().split('-').collect();
        let ([version, id, parent, flags], more) = fields.split_first_chunk()?;
        let is_hex = |text: &str, digits| {
            text.len() == digits && text.bytes().all(|it| b"0123456789abcdef".contains(&it))
        };
        let is_id =
            |text: &str, digits| is_hex(text, digits) && text.bytes().any(|digit| digit != b'0');
        let is_known =
            is_hex(version, 2) && *version != "ff" && (*version != "00" || more.is_empty());
        let sampled = u8::from_str_radix(flags, 16).ok()? & 1 == 1;
        (is_known && is_id(id, 32) && is_id(parent, 16) && is_hex(flags, 2)).then(|| Self {
            id: (*id).to_owned(),
            parent: Some((*parent).to_owned()),
            sampled,
            state,
        })
    }

    /// The variables that put a program's spans below `span`.
    pub fn variables(&self, span: u64) -> Vec<(&'static str, String)> {
        let traceparent = format!("00-{}-{span:016x}-{:02x}", self.id, u8::from(self.sampled));
        [(TRACEPARENT, traceparent)]
            .into_iter()
            .chain(self.state.clone().map(|it| (TRACESTATE, it)))
            .collect()
    }
}

/// The id of what `key` names within a run.
pub fn span_id(run_id: &str, key: &str) -> u64 {
    let digest = Digest::of(format!("span {run_id} {key}").as_bytes());
    digest
        .0
        .iter()
        .take(8)
        .fold(0, |id, &byte| id << 8 | u64::from(byte))
        .max(1)
}

/// The id of the `number`th try, from 1, that a test had under one lease.
pub fn attempt_span_id(
    run_id: &str,
    [path, name]: [&str; 2],
    Lease(lease): Lease,
    number: u32,
) -> u64 {
    span_id(run_id, &format!("attempt {lease} {number} {path} {name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_traceparent_is_continued() {
        let (id, span) = ("1a".repeat(16), "2b".repeat(8));
        let read = |text: String| TraceContext::continuing(&text, None);
        let unsampled = read(format!("00-{id}-{span}-00")).unwrap();
        assert_eq!(
            unsampled.variables(10),
            [(TRACEPARENT, format!("00-{id}-000000000000000a-00"))]
        );
        assert!(read(format!("01-{id}-{span}-03-more")).unwrap().sampled);
        for bad in [
            format!("00-{id}-{span}"),
            format!("00-{id}-{span}-01-more"),
            format!("ff-{id}-{span}-01"),
            format!("00-{}-{span}-01", "0".repeat(32)),
            format!("00-{id}-{}-01", span.to_uppercase()),
        ] {
            assert_eq!(read(bad), None);
        }
    }
}
