//! `relux completions`, and the candidates that the shell calls back for.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{CommandFactory, ValueEnum};
use clap_complete::CompletionCandidate;
use relux_engine::manifest::{self, HumanDuration, Project, Timeouts};
use relux_engine::text;
use relux_lang::syntax::ast::DefinitionKind;
use relux_lang::syntax::{self, Equals};
use relux_protocol::files::at_path;

use crate::args::{Cli, Completions, Shell};
use crate::console;

/// A press of Tab in a home folder must not walk all of it.
const MAX_ENTRIES: usize = 20_000;

/// Its name, its script, that script's file, and the usual folder for it below the home folder.
fn describe(
    shell: Shell,
) -> (
    &'static str,
    &'static str,
    &'static str,
    Option<&'static str>,
) {
    match shell {
        Shell::Bash => (
            "bash",
            "source <(COMPLETE=bash relux)",
            "relux",
            Some(".local/share/bash-completion/completions"),
        ),
        Shell::Zsh => ("zsh", "source <(COMPLETE=zsh relux)", "_relux", None),
        Shell::Fish => (
            "fish",
            "COMPLETE=fish relux | source",
            "relux.fish",
            Some(".config/fish/completions"),
        ),
    }
}

/// Fills `man1/`, and `completions/` with a folder for each shell.
pub fn write_manual(folder: &Path) -> Result<()> {
    let pages = folder.join("man1");
    fs::create_dir_all(&pages)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &pages))
        .map_err(at_path(&pages))?;
    Shell::value_variants()
        .iter()
        .map(|&shell| describe(shell))
        .try_for_each(|(name, script, file, _)| {
            install(script, &folder.join("completions").join(name).join(file))
        })
}

fn install(script: &str, target: &Path) -> Result<()> {
    let write = |()| fs::write(target, format!("{script}\n"));
    Ok(target
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(write)
        .map_err(at_path(target))?)
}

pub fn completions(args: Completions) -> Result<()> {
    let login_shell = || {
        Shell::from_str(
            Path::new(&std::env::var_os("SHELL")?)
                .file_name()?
                .to_str()?,
            false,
        )
        .ok()
    };
    let (name, script, file, default_folder) =
        describe(args.shell.or_else(login_shell).unwrap_or(Shell::Bash));
    let names_folder =
        |path: &Path| path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let given = args.path.map(|path| {
        if names_folder(&path) {
            path.join(file)
        } else {
            path
        }
    });
    let target = given.or_else(|| Some(std::env::home_dir()?.join(default_folder?).join(file)));
    if !args.install {
        let place = target.map_or("a file that --path names".to_owned(), |target| {
            target.display().to_string()
        });
        console::line(&format!(
            "With --install, this would be written to {place}:\n\n  {script}"
        ));
        return Ok(());
    }
    let target = target.with_context(|| {
        format!("there is no usual place for {name} completions; name one with --path")
    })?;
    install(script, &target)?;
    console::line(&format!(
        "Installed {name} completions to {}",
        target.display()
    ));
    Ok(())
}

fn offer(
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

/// What lies below `root`, as paths from it. Hidden folders, `relux/out`, and those that `enters` refuses are passed over.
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
        .filter_map(|it| Some(it.path().strip_prefix(root).ok()?.to_owned()))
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
    offer(
        current,
        files
            .iter()
            .filter(|path| path.extension().is_some_and(|it| it == "relux")),
    )
}

pub fn manifests(current: &OsStr) -> Vec<CompletionCandidate> {
    offer(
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
    offer(current, found.iter().map(|folder| folder.join("")))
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
        .filter(|it| matches!(it.kind, DefinitionKind::Test(_)));
    offer(current, tests.map(|test| &test.name.text))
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
        offer(current, [text])
            .pop()
            .map(|it| it.help(Some(format!("{what} timeout x{factor}").into())))
    };
    [2, 3, 5].into_iter().filter_map(candidate).collect()
}
