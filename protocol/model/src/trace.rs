//! What a run's parts must agree on to form one trace. A span's id follows from what it stands for,
//! so an agent can hand it to a test long before the span itself is made from the run directory.

use serde::{Deserialize, Serialize};

use crate::Digest;
use crate::ids::Lease;

/// The environment variable that names a program's trace and parent span, in the W3C's form.
pub const TRACEPARENT: &str = "TRACEPARENT";
/// The environment variable that has vendors' own data about that trace.
pub const TRACESTATE: &str = "TRACESTATE";

/// The trace that a run belongs to. Ids are in lower-case hex.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TraceContext {
    /// The trace's id.
    pub id: String,
    /// The id of the caller's span.
    pub parent: Option<String>,
    /// Whether the trace is to be exported.
    pub sampled: bool,
    /// The caller's `tracestate`, which is passed on unread.
    pub state: Option<String>,
}

impl TraceContext {
    /// A new trace for a run that has no caller's to continue.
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
        let is_usable_version = match *version {
            "00" => more.is_empty(),
            "ff" => false,
            later => is_hex(later, 2),
        };
        if !is_usable_version || !is_id(id, 32) || !is_id(parent, 16) || !is_hex(flags, 2) {
            return None;
        }

        let flags = u8::from_str_radix(flags, 16).ok()?;
        Some(Self {
            id: (*id).to_owned(),
            parent: Some((*parent).to_owned()),
            sampled: flags & 1 == 1,
            state,
        })
    }

    /// The environment variables that put a program's spans below `span`.
    pub fn variables(&self, span: u64) -> Vec<(&'static str, String)> {
        let traceparent = format!("00-{}-{span:016x}-{:02x}", self.id, u8::from(self.sampled));
        let mut variables = vec![(TRACEPARENT, traceparent)];
        if let Some(state) = &self.state {
            variables.push((TRACESTATE, state.clone()));
        }
        variables
    }
}

/// Whether `text` is this many lower-case hex digits.
fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits
        && text
            .bytes()
            .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// Whether `text` is an id of this many digits. All zeros is no id.
fn is_id(text: &str, digits: usize) -> bool {
    is_hex(text, digits) && text.bytes().any(|digit| digit != b'0')
}

/// The id of the span that `key` names within a run. It is never 0, which means no span.
pub fn span_id(run_id: &str, key: &str) -> u64 {
    let Digest(hash) = Digest::of(format!("span {run_id} {key}").as_bytes());
    let first_bytes = std::array::from_fn(|index| hash[index]);
    u64::from_be_bytes(first_bytes).max(1)
}

/// The id of the span for the `number`th try, from 1, that a test had under one lease. The test is
/// given by its path and its name.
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
    fn a_span_id_is_the_start_of_a_digest() {
        let digest = Digest::of(b"span run key").to_string();
        assert_eq!(format!("{:016x}", span_id("run", "key")), digest[..16]);
    }

    #[test]
    fn only_a_well_formed_traceparent_is_continued() {
        let id = "1a".repeat(16);
        let span = "2b".repeat(8);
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
