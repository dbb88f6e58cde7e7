//! The candidates that a shell calls back for when Tab is pressed.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use clap_complete::CompletionCandidate;
use relux_engine::manifest::{self, HumanDuration, Project, Timeouts};
use relux_engine::text;
use relux_lang::syntax::ast::DefinitionKind;
use relux_lang::syntax::{self, Equals};

/// A press of Tab in a home folder must not walk all of it.
const MAX_ENTRIES: usize = 20_000;

/// Those `values` that begin with what has been typed. A press of Tab can show no error, so what
/// cannot be read in this file just gives no candidates.
fn candidates(
    current: &OsStr,
    values: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Vec<CompletionCandidate> {
    let fits = |value: &dyn AsRef<OsStr>| {
        value
            .as_ref()
            .as_encoded_bytes()
            .starts_with(current.as_encoded_bytes())
    };
    values
        .into_iter()
        .filter(|value| fits(value))
        .map(|value| CompletionCandidate::new(value.as_ref()))
        .collect()
}

/// What lies below `root`, as paths from it. Hidden folders, `relux/out`, and those that `enters`
/// refuses are passed over.
fn walk(root: &Path, enters: fn(&Path) -> bool) -> Vec<PathBuf> {
    let wanted = move |entry: &ignore::DirEntry| {
        !entry.path().ends_with("relux/out") && enters(entry.path())
    };
    let walker = ignore::WalkBuilder::new(root)
        .filter_entry(wanted)
        .sort_by_file_name(Ord::cmp)
        .build();
    walker
        .skip(1)
        .take(MAX_ENTRIES)
        .flatten()
        .filter_map(|entry| Some(entry.path().strip_prefix(root).ok()?.to_owned()))
        .collect()
}

/// The value of an option earlier on the line being completed.
fn earlier_value(short: &str, long: &str) -> Option<PathBuf> {
    let words: Vec<String> = std::env::args_os()
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    let joined = words
        .iter()
        .find_map(|word| word.strip_prefix(long)?.strip_prefix('='));
    let apart = || {
        words
            .windows(2)
            .find(|pair| pair[0] == short || pair[0] == long)
            .map(|pair| pair[1].as_str())
    };
    joined.or_else(apart).map(PathBuf::from)
}

fn project() -> Option<Project> {
    Project::open(
        earlier_value("--manifest", "--manifest").as_deref(),
        &std::env::current_dir().ok()?,
    )
    .ok()
}

pub fn sources(current: &OsStr) -> Vec<CompletionCandidate> {
    let files = walk(Path::new("."), |path| {
        !path.join(manifest::FILE_NAME).exists()
    });
    candidates(
        current,
        files.iter().filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "relux")
        }),
    )
}

pub fn manifests(current: &OsStr) -> Vec<CompletionCandidate> {
    candidates(
        current,
        walk(Path::new("."), |_| true)
            .iter()
            .filter(|path| path.ends_with(manifest::FILE_NAME)),
    )
}

pub fn test_folders(current: &OsStr) -> Vec<CompletionCandidate> {
    folders(current, "relux/tests")
}

pub fn library_folders(current: &OsStr) -> Vec<CompletionCandidate> {
    folders(current, "relux/lib")
}

fn folders(current: &OsStr, below: &str) -> Vec<CompletionCandidate> {
    let found = project()
        .map(|project| walk(&project.root.join(below), Path::is_dir))
        .unwrap_or_default();
    candidates(current, found.iter().map(|folder| folder.join("")))
}

pub fn test_names(current: &OsStr) -> Vec<CompletionCandidate> {
    let read = |file: PathBuf| {
        text::read(&file)
            .or_else(|_| text::read(&file.with_added_extension("relux")))
            .ok()
    };
    let parsed = syntax::parse(
        &earlier_value("-f", "--file")
            .and_then(read)
            .unwrap_or_default(),
        Equals::Reassigns,
    );
    let tests = parsed
        .definitions
        .iter()
        .filter(|definition| matches!(definition.kind, DefinitionKind::Test(_)));
    candidates(current, tests.map(|test| &test.name.text))
}

pub fn test_timeouts(current: &OsStr) -> Vec<CompletionCandidate> {
    multiples(current, "test", |limits| limits.test)
}

pub fn suite_timeouts(current: &OsStr) -> Vec<CompletionCandidate> {
    multiples(current, "suite", |limits| limits.suite)
}

fn multiples(
    current: &OsStr,
    what: &str,
    pick: fn(Timeouts) -> HumanDuration,
) -> Vec<CompletionCandidate> {
    let configured = pick(
        project()
            .map(|project| project.manifest.timeout)
            .unwrap_or_default(),
    )
    .0;
    let candidate = |factor: u32| {
        let text = match configured.saturating_mul(factor).as_secs().max(1) {
            seconds if seconds % 3600 == 0 => format!("{}h", seconds / 3600),
            seconds if seconds % 60 == 0 => format!("{}m", seconds / 60),
            seconds => format!("{seconds}s"),
        };
        candidates(current, [text])
            .pop()
            .map(|candidate| candidate.help(Some(format!("{what} timeout x{factor}").into())))
    };
    [2, 3, 5].into_iter().filter_map(candidate).collect()
}
