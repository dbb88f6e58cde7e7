//! Durations as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A duration that is written as text, such as `"1m 30s"`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct HumanDuration(pub Duration);

/// A text that is not a duration.
#[derive(Debug, thiserror::Error)]
#[error("`{text}` is not a duration such as `500ms`, `5s` or `1m30s`: {cause}")]
pub struct DurationError {
    text: String,
    cause: humantime::DurationError,
}

impl HumanDuration {
    /// Reads a duration, with or without blanks round it.
    pub fn parse(text: &str) -> Result<Self, DurationError> {
        humantime::parse_duration(text.trim())
            .map(Self)
            .map_err(|cause| DurationError {
                text: text.to_owned(),
                cause,
            })
    }
}

impl FromStr for HumanDuration {
    type Err = DurationError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text)
    }
}

impl fmt::Display for HumanDuration {
    /// Rounds to the millisecond, because a scaled limit has digits that nobody wrote.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded = Duration::from_millis(((self.0.as_micros() + 500) / 1000) as u64);
        let shown = if rounded.is_zero() { self.0 } else { rounded };
        humantime::format_duration(shown).fmt(f)
    }
}

impl Serialize for HumanDuration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for HumanDuration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_shown_to_the_millisecond_unless_that_leaves_nothing() {
        let shown = |micros| HumanDuration(Duration::from_micros(micros)).to_string();
        assert_eq!(shown(1_499_500), "1s 500ms");
        assert_eq!(shown(400), "400us");
    }
}
