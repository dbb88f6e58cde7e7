//! `relux init` and `relux new`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Result, bail};
use relux_engine::manifest;
use relux_files::FileError;

use crate::args::New;
use crate::console;
use crate::selection::ProjectContext;

/// The start of the manifest that `init` writes. It keeps a new suite's dialect from being a guess.
const DIALECT: &str = r#"# Files whose own syntax does not say otherwise are read as Relux 0.8.
default_language = "0.8"

"#;

const MANIFEST: &str = r#"# Every key is optional. These are the defaults.

# name = "the name of this folder"

# [shell]
# command = "/bin/sh"
# prompt = "relux> "

# [timeout]
# match = "5s"
# test = "5m"
# suite = "10m"

# [run]
# jobs = 1

# [flaky]
# max_retries = 0
# timeout_multiplier = 1.5
"#;

// The templates hold nothing that only one dialect has, so that a new file never changes how the
// others are read.
const TEST: &str = r#"test "NAME" {
    shell main {
        > echo answer-$((6*7))
        <? ^answer-42$
        match_ok()
    }
}
"#;

const EFFECT: &str = r#"// Use it in a test with `start NAME`. To keep the shell for that test, add `expose shell service` above it.
effect NAME {
    shell service {
        > echo ready
        <? ^ready$
        match_ok()
    }
}
"#;

const LIBRARY: &str = r#"// A function runs in the shell that calls it.
fn NAME_echo(text) {
    > echo ${text}
    match_ok()
}
"#;

pub fn init() -> Result<()> {
    lay_out(&[DIALECT, MANIFEST].concat())
}

/// Makes a suite with this manifest in the current folder.
fn lay_out(manifest_text: &str) -> Result<()> {
    create(Path::new(""), manifest::FILE_NAME, manifest_text)?;
    for folder in ["relux/tests/", "relux/lib/"] {
        fs::create_dir_all(folder).map_err(FileError::at(Path::new(folder)))?;
        console::line(&format!("Created {folder}"));
    }
    if Path::new("relux/.gitignore").exists() {
        return Ok(());
    }
    create(Path::new(""), "relux/.gitignore", "out/\n")
}

pub fn new(args: New) -> Result<()> {
    let (folder, given, template) = match args {
        New {
            test: Some(path), ..
        } => ("tests", path, TEST),
        New {
            effect: Some(path), ..
        } => ("lib", path, EFFECT),
        New {
            lib: Some(path), ..
        } => ("lib", path, LIBRARY),
        // This is how Relux 0.4 starts a suite, so it is no sign that the suite will be 0.8.
        _ => return lay_out(MANIFEST),
    };
    let root = ProjectContext::open(None)?.project.root;
    let path = given.strip_suffix(".relux").unwrap_or(&given);
    let is_segment = |segment: &str| {
        segment.starts_with(|c: char| !c.is_ascii_digit())
            && segment
                .chars()
                .all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'))
    };
    if !path.split('/').all(is_segment) {
        bail!(
            "invalid module path: `{given}`; use lower-case letters, digits and `_`, \
             with `/` between folders, as in `auth/log_in`"
        );
    }
    let stem = path.rsplit('/').next().unwrap_or(path);
    let name = match template {
        TEST => stem.replace('_', " "),
        EFFECT => effect_name(stem),
        _ => stem.to_owned(),
    };
    create(
        &root,
        &format!("relux/{folder}/{path}.relux"),
        &template.replace("NAME", &name),
    )
}

fn effect_name(stem: &str) -> String {
    let words = stem.split('_').filter(|word| !word.is_empty());
    let name: String = words
        .map(|word| word[..1].to_uppercase() + &word[1..])
        .collect();
    if name.starts_with(char::is_alphabetic) {
        name
    } else {
        format!("Service{name}")
    }
}

fn create(root: &Path, name: &str, text: &str) -> Result<()> {
    let path = root.join(name);
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .map_err(FileError::at(&path))?;
    match File::create_new(&path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{name} already exists")
        }
        file => file
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .map_err(FileError::at(&path))?,
    }
    console::line(&format!("Created {name}"));
    Ok(())
}
