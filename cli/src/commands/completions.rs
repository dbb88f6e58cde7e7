//! `relux completions` and `relux manual`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{CommandFactory, ValueEnum};
use relux_files::at_path;

use crate::args::{Cli, Completions, Shell};
use crate::console;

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
