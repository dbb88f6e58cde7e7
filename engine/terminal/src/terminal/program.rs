//! The description of a program to run on a terminal.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::ProgramError;
use crate::messages::SpawnRequest;
use crate::{Alias, LogRules, SpawnSettings, which_through};

/// Where a command is looked up if its environment has no `PATH`.
const DEFAULT_PATH: &str = "/usr/bin:/bin";

/// What to run, and how.
pub struct Program<'a> {
    /// The program's path, or a name to look up on the `PATH` in `env`.
    pub command: &'a str,
    /// The arguments that follow the command.
    pub args: &'a [&'a str],
    /// The program's whole environment.
    pub env: &'a [(&'a OsStr, &'a OsStr)],
    /// The folder that the program starts in.
    pub cwd: &'a Path,
    /// The terminal's height.
    pub rows: u16,
    /// The terminal's width.
    pub columns: u16,
    /// The file that gets the raw output. Unconsumed output spills into its folder.
    pub log: &'a Path,
    /// What may go into the logs.
    pub log_rules: &'a LogRules,
    /// A file for all that is typed.
    pub input_log: Option<&'a Path>,
    /// The form in which the output is kept.
    pub output: Output,
}

/// The form in which a terminal keeps its program's output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Output {
    /// As a screen would get it: UTF-8, with CR before each LF.
    Text,
    /// As the program wrote it.
    Bytes,
    /// As [`Self::Text`], and the terminal also has a screen and answers the program's queries.
    Screen {
        /// Whether the text is kept without its escape sequences. The log and the screen still get
        /// them.
        strips_escapes: bool,
    },
}

impl Program<'_> {
    /// The request that has a supervisor start this program on the terminal at `terminal`.
    pub(super) fn spawn_request(
        &self,
        terminal: &Path,
        settings: &SpawnSettings,
    ) -> Result<SpawnRequest, ProgramError> {
        let alias = settings.alias.as_ref();
        let file = self.locate(alias)?;
        let cwd = match alias {
            Some(alias) => alias.to_shown(self.cwd),
            None => self.cwd.to_owned(),
        };
        let args = std::iter::once(&self.command)
            .chain(self.args)
            .map(c_string)
            .collect::<Result<_, _>>()?;
        let env = self
            .env
            .iter()
            .map(|(name, value)| match alias {
                Some(alias) => assignment(name, &alias.in_value(value)),
                None => assignment(name, value),
            })
            .collect::<Result<_, _>>()?;

        Ok(SpawnRequest {
            program: c_string(file)?,
            args,
            env,
            cwd: c_string(cwd)?,
            terminal: c_string(terminal)?,
            umask: settings.umask,
            temp_folders: Vec::new(),
        })
    }

    /// The file that the command names.
    fn locate(&self, alias: Option<&Alias>) -> Result<PathBuf, ProgramError> {
        if self.command.contains('/') {
            return Ok(PathBuf::from(self.command));
        }
        let search_path = match self.env.iter().find(|(name, _)| *name == "PATH") {
            Some((_, value)) => value,
            None => OsStr::new(DEFAULT_PATH),
        };
        which_through(alias, self.command, search_path, self.cwd).ok_or(ProgramError::NotOnPath)
    }
}

fn c_string(text: impl AsRef<OsStr>) -> Result<CString, ProgramError> {
    CString::new(text.as_ref().as_bytes()).map_err(|_| ProgramError::HoldsNul)
}

/// A variable as `NAME=value`.
fn assignment(name: &OsStr, value: &OsStr) -> Result<CString, ProgramError> {
    let bytes = [name.as_bytes(), b"=", value.as_bytes()].concat();
    c_string(OsStr::from_bytes(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Mask;

    fn request(command: &str, name: &str, value: &str) -> Result<SpawnRequest, ProgramError> {
        let program = Program {
            command,
            args: &["-i"],
            env: &[(OsStr::new(name), OsStr::new(value))],
            cwd: Path::new("/"),
            rows: 24,
            columns: 80,
            log: Path::new("log"),
            log_rules: &LogRules::new(Mask::default(), 0),
            input_log: None,
            output: Output::Text,
        };
        program.spawn_request(Path::new("/dev/pts/9"), &SpawnSettings::default())
    }

    #[test]
    fn a_name_is_looked_up_on_the_programs_own_path() {
        let found = request("sh", "PATH", "/nonexistent:/bin").unwrap();
        assert_eq!(&*found.program, c"/bin/sh");
        assert_eq!(found.args, [c"sh".to_owned(), c"-i".to_owned()]);
        assert_eq!(found.env, [c"PATH=/nonexistent:/bin".to_owned()]);

        let missing = request("sh", "PATH", "/nonexistent");
        assert!(matches!(missing, Err(ProgramError::NotOnPath)));
    }

    #[test]
    fn a_nul_in_the_environment_is_refused() {
        let refused = request("/bin/sh", "A", "x\0y");
        assert!(matches!(refused, Err(ProgramError::HoldsNul)));
    }
}
