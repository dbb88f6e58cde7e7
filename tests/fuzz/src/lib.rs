//! Each target feeds bytes to one decoder or parser, and panics if that does, or breaks a promise.
//!
//! `tests/fuzz/run` drives them. `cases/TARGET/` holds seeds, and the inputs that once broke a target; a test replays those.

use std::fs;

use relux_engine::manifest::Manifest;
use relux_engine::{ClientSuite, Env, Filter, LoadRequest, dotenv, text};
use relux_files::{Tree, frame};
use relux_lang::ReluxSuite;
use relux_lux::LuxSuite;
use relux_megatest::config::{Config, Setting};
use relux_model::event::Event;
use relux_model::plan::Plan;
use relux_model::{Bundle, Digest};

use relux_report::Summary;
use relux_terminal::{Buffer, Pattern, Search};
use relux_wire::net::Token;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 9] = [
    ("wire", messages),
    ("bundle", bundle),
    ("source", source),
    ("pattern", pattern),
    ("lux", lux),
    ("lux-log", lux_log),
    ("megatest", megatest),
    ("settings", settings),
    ("summary", summary),
];

fn messages(input: &[u8]) {
    fn survives_the_trip<T: Serialize + DeserializeOwned + PartialEq>(body: &[u8]) {
        if let Ok(message) = frame::decode::<T>(body) {
            assert!(
                frame::read::<T>(&mut &frame::encode(&message).unwrap()[..]).unwrap() == message
            );
        }
    }
    survives_the_trip::<relux_model::agent::Register>(input);
    survives_the_trip::<relux_model::agent::ToAgent>(input);
    survives_the_trip::<relux_model::agent::FromAgent>(input);
    survives_the_trip::<relux_wire::request::Request>(input);
    survives_the_trip::<relux_wire::messages::TransferRequest>(input);
    survives_the_trip::<Event>(input);
    survives_the_trip::<Tree>(input);
    let _ = frame::decode::<Plan>(input).map(|plan| plan.validate());
}

/// The input is what a bundle holds, before compression. Nothing may appear beside the folder meant for it.
fn bundle(input: &[u8]) {
    let (packed, parent) = (
        zstd::encode_all(input, 1).unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let root = parent.path().join("root");
    fs::create_dir(&root).unwrap();
    let bundle = Bundle {
        digest: Digest::of(&packed),
        size: packed.len() as u64,
    };
    let _ = relux_files::bundle::unpack(&bundle, &packed[..], &root);
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
}

/// Decodes, parses and checks a Relux file. Each diagnostic must point at real text.
fn source(input: &[u8]) {
    let (root, file) = (tempfile::tempdir().unwrap(), "relux/tests/a.relux");
    fs::create_dir_all(root.path().join("relux/tests")).unwrap();
    fs::write(root.path().join(file), input).unwrap();
    let request = LoadRequest {
        files: [file.to_owned()].into(),
        filter: Filter::All,
        is_whole_suite: true,
        manifest: Manifest::default(),
        multiplier: 1.0,
    };
    let suite = ReluxSuite::load(root.path(), root.path(), request, Env::new("none", [])).unwrap();
    for label in suite
        .diagnostics()
        .iter()
        .flat_map(|diagnostic| &diagnostic.labels)
    {
        let at = &label.location;
        assert!(
            suite
                .source(&at.file)
                .unwrap()
                .text
                .get(at.start..at.end)
                .is_some(),
            "{label:?}"
        );
    }
}

/// The first line is a pattern, and the rest is output.
fn pattern(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    let Ok(pattern) = Pattern::regex(&String::from_utf8_lossy(parts.next().unwrap_or_default()))
    else {
        return;
    };
    let (output, mut buffer) = (
        parts.next().unwrap_or_default(),
        Buffer::new(std::env::temp_dir()),
    );
    let _ = pattern.near_miss(String::from_utf8_lossy(output).lines());
    let mut search = Search::new(pattern, &buffer);
    for piece in output.chunks(7) {
        buffer.push(piece).unwrap();
        if let Some(found) = search.find(&buffer).unwrap() {
            assert!(found.start <= found.end && found.end <= buffer.end());
            return drop(search.pattern().captures(&buffer, found).unwrap());
        }
    }
}

/// Reads a Lux script, and its first line as a pattern.
fn lux(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.lux"), input).unwrap();
    let suite = LuxSuite::load(
        relux_lux::Request::for_one(folder.path(), "a.lux"),
        Env::new("none", []),
    )
    .unwrap();
    for at in suite
        .diagnostics()
        .iter()
        .flat_map(|diagnostic| &diagnostic.labels)
        .map(|label| &label.location)
    {
        assert!(
            suite
                .source(&at.file)
                .unwrap()
                .text
                .get(at.start..at.end)
                .is_some(),
            "{at:?}"
        );
    }
    let text = String::from_utf8_lossy(input);
    let _ = relux_lux::Pattern::regex(text.lines().next().unwrap_or_default())
        .map(|it| it.is_in("one 1\r\ntwo"));
}

fn lux_log(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    ["lux_summary.log", "lux_config.log", "lux_result.log"]
        .iter()
        .for_each(|it| fs::write(folder.path().join(it), input).unwrap());
    if let Ok(summary) = relux_lux::logs::read(folder.path()) {
        relux_lux::logs::closing_block(&summary);
    }
}

/// As a config, which may run no command, and as logpro's rules.
fn megatest(input: &[u8]) {
    let (folder, flags) = (tempfile::tempdir().unwrap(), Default::default());
    let file = folder.path().join("testconfig");
    fs::write(&file, input).unwrap();
    let setting = Setting {
        area: folder.path(),
        target: Some("a/b"),
        flags: &flags,
        exports: &|_| true,
        may_act: false,
    };
    if let Ok(config) = Config::read(&file, setting, &Env::new("none", [])) {
        let _ = (config.check(|_, _| true), config.to_ini());
    }
    let _ = relux_megatest::logpro::Rules::load(&file, folder.path());
}

/// `Relux.toml`, `.env` and tokens.
fn settings(input: &[u8]) {
    let Ok(text) = text::decode(input) else {
        return;
    };
    if let Ok((manifest, _)) = Manifest::parse(&text) {
        // An agent gets it in this form.
        serde_json::from_str::<Manifest>(&serde_json::to_string(&manifest).unwrap()).unwrap();
        let _ = relux_engine::rules::Rules::new(&manifest.rule);
    }
    let _ = dotenv::parse(&text, &Env::new("none", []));
    let _ = text.parse::<Token>();
}

fn summary(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("run_summary.toml"), input).unwrap();
    if let Ok(summary) = Summary::read(folder.path()) {
        summary.write(folder.path()).unwrap();
        assert_eq!(
            Summary::read(folder.path()).unwrap().status(),
            summary.status()
        );
    }
}

#[test]
fn the_kept_cases_pass() {
    for (name, target) in TARGETS {
        let cases = fs::read_dir(format!("{}/cases/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(
            cases
                .map(|case| target(&fs::read(case.unwrap().path()).unwrap()))
                .count()
                > 0
        );
    }
}
