//! No text panics the readers of configs and rules.

use std::collections::BTreeMap;
use std::fs;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use relux_engine::Env;
use relux_megatest::config::{Config, ConfigError, ReadContext};
use relux_megatest::logpro::Rules;

/// The pieces that configs are made of. One that is here twice is chosen more often.
#[rustfmt::skip]
const CONFIG: &[&str] = &[
    "\n", "\n", "\n", "\n  ", "\r\n", "\\\n", " ", " ", "\t", "\u{a0}", "é", "\0", "#", "[", "]",
    "{", "}", "}", "#{", "a", "b", "7",
    "[s]", "[items]", "[/(/]", "[%]", "[include f]", "[include .]", "[include ", "[system ",
    "[configf:settings trim-trailing-spaces no]",
    "#{get s a}", "#{getenv ", "#{rget ", "#{shell ", "#{mtrah ", "#{scheme ", "#{scheme (",
    "(", ")", ")}", "\"", "+", "-", "*",
    "conc", "if", "max", "or", "#f", "9223372036854775807", "nice-path", "lambda",
];

/// The pieces that files of rules are made of.
#[rustfmt::skip]
const RULES: &[&str] = &[
    "\n", " ", " ", "(", ")", ")", "\"", "é", ";", "\\", "#/", "/", "/i", "#/(a)/", "#/(/",
    "\"LogFileBody\"", "\"A\"", " in ", " not-in ", "=", "<", "0", "1e999",
    "(expect:error in \"LogFileBody\" = 0 \"n\" ", "(expect:value in \"LogFileBody\" 1 ",
    "(expect:", "(trigger ", "(section ", "(list ", "(regexp ", "(conc ", "(define a ", "a",
    "(load \"f\")", "expires: ", "\"13/45/2020\"",
];

fn text(pieces: &'static [&'static str]) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(pieces), 0..40).prop_map(|pieces| pieces.concat())
}

fn settings() -> ProptestConfig {
    ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(10),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Reads `text` as a config named `f`, of which every key is used and no command may run.
fn read_config(text: &str) -> Result<Config, ConfigError> {
    let folder = tempfile::tempdir().unwrap();
    let area = folder.path().canonicalize().unwrap();
    fs::write(area.join("f"), text).unwrap();
    let context = ReadContext {
        area: &area,
        target: Some("a/b"),
        flags: &BTreeMap::new(),
        exports: &|_| true,
        may_act: false,
    };
    let config = Config::read(&area.join("f"), context, &Env::new("none", []))?;
    config.check(|_, _| true)?;
    Ok(config)
}

proptest! {
    #![proptest_config(settings())]

    #[test]
    fn a_config_is_read_or_refused_by_name(text in text(CONFIG)) {
        match read_config(&text) {
            Ok(config) => {
                let entries = config.entries_of(|_| true);
                prop_assert!(entries.iter().all(|entry| !entry.value.contains('\0')));
            }
            Err(error) => prop_assert!(error.to_string().starts_with('f'), "{error}"),
        }
    }

    #[test]
    fn rules_are_read_or_refused_by_name(text in text(RULES)) {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("f"), text).unwrap();
        if let Err(error) = Rules::load(&folder.path().join("f"), folder.path()) {
            prop_assert!(error.to_string().contains("f:"), "{error}");
        }
    }
}
