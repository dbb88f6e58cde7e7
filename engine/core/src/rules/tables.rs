//! The `[[rule]]` and `[effects.*]` tables, as they are written.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use relux_model::plan::Labels;
use serde::{Deserialize, Deserializer, Serialize, de};

/// An `[effects.NAME]` table: how one effect is scheduled.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct EffectRule {
    /// The labels that an agent must have to run a test that starts the effect.
    pub labels: BTreeMap<String, Scalar>,
    /// The most instances of the effect that are alive at once, warm ones included.
    pub limit: Option<NonZeroU32>,
    /// Whether the effect is kept warm between tests.
    pub reuse: bool,
    /// The function that resets a warm effect for the next test.
    pub reset: Option<String>,
}

/// A `[[rule]]` table: how some tests are scheduled and judged.
///
/// Its JSON goes into the digest by which shards are known to be of one plan, whichever release ran
/// them. So `waive`, `expires` and any newer field are left out while they are not set.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    /// The tests that the rule is about.
    pub tests: Globs,
    /// The labels that an agent must have to run those tests.
    pub labels: BTreeMap<String, Scalar>,
    /// The tests that must pass before those tests start.
    pub after: Globs,
    /// The name of a limit that several rules share.
    pub group: Option<String>,
    /// The most tests of the group, or else of this rule, that run at once.
    pub limit: Option<NonZeroU32>,
    /// The priority of those tests. Higher ones start first.
    pub priority: Option<i32>,
    /// How many more tries each of those tests gets if it fails.
    pub retries: Option<u32>,
    /// Variables with their values. Each test runs once for each combination.
    pub matrix: BTreeMap<String, Vec<Scalar>>,
    /// The reason why those tests' failures do not fail the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waive: Option<String>,
    /// The day from which the waiver no longer holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<Day>,
}

/// A day, such as `2027-01-31`. In TOML it may be written with or without quotes.
#[derive(Debug, Clone, Serialize)]
pub struct Day(pub(super) String);

impl Day {
    /// Whether it is today or has passed. That is in UTC, so that every host agrees.
    pub(super) fn has_come(&self) -> bool {
        humantime::format_rfc3339(std::time::SystemTime::now()).to_string() >= self.0
    }
}

impl<'de> Deserialize<'de> for Day {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let day = toml::Value::deserialize(deserializer)?
            .to_string()
            .trim_matches('"')
            .to_owned();
        if humantime::parse_rfc3339(&format!("{day}T00:00:00Z")).is_err() {
            return Err(de::Error::custom("expected a day, such as 2027-01-31"));
        }
        Ok(Self(day))
    }
}

/// The labels in a rule's `labels` table.
pub fn labels(table: &BTreeMap<String, Scalar>) -> Labels {
    table
        .iter()
        .map(|(key, value)| (key.clone(), value.0.clone()))
        .collect()
}

/// A string. In TOML it may also be written as an integer or a boolean.
#[derive(Debug, Clone, Serialize)]
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => Ok(Self(text)),
            value @ (toml::Value::Integer(_) | toml::Value::Boolean(_)) => {
                Ok(Self(value.to_string()))
            }
            // As a number, the version 3.10 is 3.1.
            _ => Err(de::Error::custom(
                "expected a string; put the value in quotes",
            )),
        }
    }
}

/// A list of globs. In TOML one may also stand alone.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Globs(pub(super) Vec<String>);

impl<'de> Deserialize<'de> for Globs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(one) => Ok(Self(vec![one])),
            list => list
                .try_into()
                .map(Self)
                .map_err(|_| de::Error::custom("expected a glob, or a list of globs")),
        }
    }
}
