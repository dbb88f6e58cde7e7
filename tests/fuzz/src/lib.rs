//! Each target feeds bytes to one decoder or parser, and panics if that does, or breaks a promise.
//!
//! `tests/fuzz/run` drives them. `cases/TARGET/` holds seeds, and the inputs that once broke a
//! target; a test replays those.
//!
//! A target ignores what a decoder returns wherever only a panic would be a fault.

use std::fs;

use relux_engine::manifest::Manifest;
use relux_engine::{ClientSuite, Env, Filter, LoadRequest, dotenv, text};
use relux_files::{Tree, frame};
use relux_lang::ReluxSuite;
use relux_lux::LuxSuite;
use relux_megatest::config::{Config, ReadContext};
use relux_model::agent::{AgentStatus, FromAgent, Register};
use relux_model::attach::{AttachRequest, DebugRequest, DebugResponse};
use relux_model::event::Event;
use relux_model::plan::Plan;
use relux_model::{Bundle, Digest};
use relux_report::Summary;
use relux_terminal::{Buffer, Pattern, Search};
use relux_wire::messages::{Instruction, Job, TransferRequest, Welcome};
use relux_wire::net::Token;
use relux_wire::request::{Answer, Grant, Request, RunListing};
use relux_wire::{Message, Version};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A function that tries one input.
pub type Target = fn(&[u8]);

/// Every target, by the name of its folder in `cases/`.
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

/// Reads the input as each kind of frame, in each version of the protocol.
fn messages(input: &[u8]) {
    for version in Version::ALL {
        survives_the_trip::<Register>(version, input);
        survives_the_trip::<Welcome>(version, input);
        survives_the_trip::<Instruction>(version, input);
        survives_the_trip::<FromAgent>(version, input);
        survives_the_trip::<TransferRequest>(version, input);
        survives_the_trip::<AttachRequest>(version, input);
        survives_the_trip::<Option<Job>>(version, input);
        survives_the_trip::<Request>(version, input);
        survives_the_trip::<Answer<Vec<AgentStatus>>>(version, input);
        survives_the_trip::<Answer<Vec<RunListing>>>(version, input);
        survives_the_trip::<Answer<Vec<Grant>>>(version, input);
        survives_the_trip::<Event>(version, input);
        if let Ok(plan) = version.decode::<Plan>(input) {
            let _ = plan.check();
        }
    }

    // These are the same in every version.
    survives_as_plain_postcard::<Tree>(input);
    survives_as_plain_postcard::<DebugRequest>(input);
    survives_as_plain_postcard::<DebugResponse>(input);
}

/// Whatever can be read must be the same once it has been written and read again.
fn survives_the_trip<T: Message + PartialEq>(version: Version, body: &[u8]) {
    if let Ok(message) = version.decode::<T>(body) {
        let encoded = version.encode(&message).unwrap();
        assert!(version.decode::<T>(&encoded[frame::HEADER..]).unwrap() == message);
    }
}

fn survives_as_plain_postcard<T: Serialize + DeserializeOwned + PartialEq>(body: &[u8]) {
    if let Ok(message) = frame::decode_body::<T>(body) {
        let encoded = frame::encode(&message).unwrap();
        assert!(frame::read_message::<T>(&mut &encoded[..]).unwrap() == message);
    }
}

/// The input is what a bundle holds, before compression. Nothing may appear beside the folder
/// that is meant for it.
fn bundle(input: &[u8]) {
    let packed = zstd::encode_all(input, 1).unwrap();
    let parent = tempfile::tempdir().unwrap();
    let root = parent.path().join("root");
    fs::create_dir(&root).unwrap();
    let bundle = Bundle {
        digest: Digest::of(&packed),
        size: packed.len() as u64,
    };
    let _ = relux_files::bundle::unpack_into(&bundle, &packed[..], &root);
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
}

/// Decodes, parses and checks a Relux file. Each diagnostic must point at real text.
fn source(input: &[u8]) {
    let root = tempfile::tempdir().unwrap();
    let file = "relux/tests/a.relux";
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
    let output = parts.next().unwrap_or_default();
    let mut buffer = Buffer::new(std::env::temp_dir());
    let _ = pattern.near_miss(String::from_utf8_lossy(output).lines());
    let mut search = Search::new(pattern, &buffer);
    for piece in output.chunks(7) {
        buffer.push(piece).unwrap();
        if let Some(found) = search.find(&buffer).unwrap() {
            assert!(found.start <= found.end && found.end <= buffer.end());
            search.pattern().captures(&buffer, found).unwrap();
            return;
        }
    }
}

/// Reads a Lux script, and its first line as a pattern.
fn lux(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.lux"), input).unwrap();
    let suite = LuxSuite::load(
        relux_lux::LuxRequest::for_one(folder.path(), "a.lux"),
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
    if let Ok(pattern) = relux_lux::Pattern::regex(text.lines().next().unwrap_or_default()) {
        let _ = pattern.is_in("one 1\r\ntwo");
    }
}

fn lux_log(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    for name in ["lux_summary.log", "lux_config.log", "lux_result.log"] {
        fs::write(folder.path().join(name), input).unwrap();
    }
    if let Ok(summary) = relux_lux::logs::read(folder.path()) {
        relux_lux::logs::closing_block(&summary);
    }
}

/// As a config, which may run no command, and as logpro's rules.
fn megatest(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let flags = Default::default();
    let file = folder.path().join("testconfig");
    fs::write(&file, input).unwrap();
    let setting = ReadContext {
        area: folder.path(),
        target: Some("a/b"),
        flags: &flags,
        exports: &|_| true,
        may_act: false,
    };
    if let Ok(config) = Config::read(&file, setting, &Env::new("none", [])) {
        let _ = config.check(|_, _| true);
        let _ = config.to_ini();
    }
    let _ = relux_megatest::logpro::Rules::load(&file, folder.path());
}

/// `Relux.toml`, `.env` and tokens.
fn settings(input: &[u8]) {
    let Ok(text) = text::decode(input) else {
        return;
    };
    if let Ok(parsed) = Manifest::parse(&text) {
        let manifest = parsed.manifest;
        // An agent gets it in this form.
        serde_json::from_str::<Manifest>(&serde_json::to_string(&manifest).unwrap()).unwrap();
        let _ = relux_engine::rules::Rules::compile(&manifest.rule);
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
        let cases: Vec<_> = cases.map(|case| case.unwrap().path()).collect();
        assert!(!cases.is_empty(), "{name}");
        for case in cases {
            target(&fs::read(case).unwrap());
        }
    }
}

/// Damage to real messages gets much further into the decoders than random bytes do.
#[test]
fn no_change_of_one_byte_in_a_golden_message_breaks_a_decoder() {
    for version in Version::ALL {
        let folder = env!("CARGO_MANIFEST_DIR");
        let file = format!(
            "{folder}/../../chaos-tests/golden/wire-{}.hex",
            version.number()
        );
        for line in fs::read_to_string(file).unwrap().lines() {
            let byte_at = |start| u8::from_str_radix(&line[start..start + 2], 16).unwrap();
            let body: Vec<u8> = (2 * frame::HEADER..line.len())
                .step_by(2)
                .map(byte_at)
                .collect();
            for position in 0..body.len() {
                for byte in [0, 1, 0x7f, 0x80, 0xff] {
                    let mut damaged = body.clone();
                    damaged[position] = byte;
                    messages(&damaged);
                }
            }
        }
    }
}
