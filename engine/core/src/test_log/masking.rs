//! Writing JSON with the secrets in its strings starred out.

use std::io::{self, Write};

use relux_terminal::Mask;
use serde::Serialize;
use serde_json::Value;

/// The keys whose strings give the log its structure, and so are never masked.
const STRUCTURAL_KEYS: [&str; 4] = ["kind", "what", "log", "log_dir"];

/// Writes `value` as JSON, less the secrets of `mask`.
pub(super) fn write_masked(to: impl Write, value: &impl Serialize, mask: &Mask) -> io::Result<()> {
    if mask.is_empty() {
        return Ok(serde_json::to_writer(to, value)?);
    }
    let mut value = serde_json::to_value(value)?;
    mask.apply(free_texts(&mut value));
    Ok(serde_json::to_writer(to, &value)?)
}

/// Every string in `value` that could hold a secret.
fn free_texts(value: &mut Value) -> Vec<&mut String> {
    match value {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter_mut().flat_map(free_texts).collect(),
        Value::Object(fields) => fields
            .iter_mut()
            .filter(|(key, _)| !STRUCTURAL_KEYS.contains(&key.as_str()))
            .flat_map(|(_, field)| free_texts(field))
            .collect(),
        _ => Vec::new(),
    }
}
