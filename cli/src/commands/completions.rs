//! `relux completions` and `relux manual`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{CommandFactory, ValueEnum};
use relux_files::FileError;

use crate::args::{Cli, CompletionShell, Completions};
use crate::console;

/// How completion is set up for one shell.
struct Setup {
    shell_name: &'static str,
    script: &'static str,
    file_name: &'static str,
    /// The usual folder for the script, below the home folder.
    usual_folder: Option<&'static str>,
}

impl Setup {
    fn of(shell: CompletionShell) -> Self {
        match shell {
            CompletionShell::Bash => Self {
                shell_name: "bash",
                script: "source <(COMPLETE=bash relux)",
                file_name: "relux",
                usual_folder: Some(".local/share/bash-completion/completions"),
            },
            CompletionShell::Zsh => Self {
                shell_name: "zsh",
                script: "source <(COMPLETE=zsh relux)",
                file_name: "_relux",
                usual_folder: None,
            },
            CompletionShell::Fish => Self {
                shell_name: "fish",
                script: "COMPLETE=fish relux | source",
                file_name: "relux.fish",
                usual_folder: Some(".config/fish/completions"),
            },
        }
    }

    /// The file for the script: by `--path`, or else the usual one if there is such.
    fn target(&self, given: Option<PathBuf>) -> Option<PathBuf> {
        let Some(given) = given else {
            return Some(
                std::env::home_dir()?
                    .join(self.usual_folder?)
                    .join(self.file_name),
            );
        };
        let names_folder = given.is_dir() || given.as_os_str().as_encoded_bytes().ends_with(b"/");
        Some(if names_folder {
            given.join(self.file_name)
        } else {
            given
        })
    }

    fn install(&self, target: &Path) -> Result<(), FileError> {
        if let Some(folder) = target.parent() {
            fs::create_dir_all(folder).map_err(FileError::at(target))?;
        }
        fs::write(target, format!("{}\n", self.script)).map_err(FileError::at(target))
    }
}

/// Fills `man1/`, and `completions/` with a folder for each shell.
pub fn write_manual(folder: &Path) -> Result<()> {
    let pages = folder.join("man1");
    fs::create_dir_all(&pages).map_err(FileError::at(&pages))?;
    clap_mangen::generate_to(Cli::command(), &pages).map_err(FileError::at(&pages))?;
    for &shell in CompletionShell::value_variants() {
        let setup = Setup::of(shell);
        let scripts = folder.join("completions").join(setup.shell_name);
        setup.install(&scripts.join(setup.file_name))?;
    }
    Ok(())
}

pub fn completions(args: Completions) -> Result<()> {
    let setup = Setup::of(
        args.shell
            .or_else(login_shell)
            .unwrap_or(CompletionShell::Bash),
    );
    let Setup {
        shell_name, script, ..
    } = setup;
    let target = setup.target(args.path);
    if !args.install {
        let place = match target {
            Some(target) => target.display().to_string(),
            None => "a file that --path names".to_owned(),
        };
        console::line(&format!(
            "With --install, this would be written to {place}:\n\n  {script}"
        ));
        return Ok(());
    }
    let target = target.with_context(|| {
        format!("there is no usual place for {shell_name} completions; name one with --path")
    })?;
    setup.install(&target)?;
    console::line(&format!(
        "Installed {shell_name} completions to {}",
        target.display()
    ));
    Ok(())
}

/// The shell that `$SHELL` names, if it is one that we know.
fn login_shell() -> Option<CompletionShell> {
    let path = PathBuf::from(std::env::var_os("SHELL")?);
    CompletionShell::from_str(path.file_name()?.to_str()?, false).ok()
}
