//! Runs the commands that a config asks for while it is read.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use relux_engine::Env;
use rustix::process::{Pid, Signal, kill_process_group};

/// A command that hangs must not hold up a run for ever.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(600);

/// The output is held in memory.
const MAX_OUTPUT: u64 = 16 << 20;

/// Why a config's command gave no output that can be used. An exit code other than 0 is no error.
#[derive(Debug, thiserror::Error)]
pub enum ShellError {
    /// The shell could not be started.
    #[error("cannot run `{command}`: {cause}")]
    Spawn {
        /// The command.
        command: String,
        /// What the system said.
        cause: io::Error,
    },
    /// This command ran for too long, and was killed.
    #[error("`{0}` has not ended in {minutes} minutes", minutes = COMMAND_TIMEOUT.as_secs() / 60)]
    TimedOut(String),
    /// This command printed too much.
    #[error("`{0}` prints more than {limit} MiB", limit = MAX_OUTPUT >> 20)]
    TooMuchOutput(String),
    /// The command could not be waited for, or the unnamed file for its output could not be used.
    #[error(transparent)]
    Capture(#[from] io::Error),
}

/// How a command ended, and what it printed.
#[derive(Debug)]
pub(crate) struct CommandOutput {
    /// Its exit code, which is 1 if a signal ended it.
    pub code: i32,
    /// Its standard output, without any NUL.
    pub text: String,
}

impl CommandOutput {
    /// The lines of the output, joined by spaces.
    pub fn on_one_line(&self) -> String {
        Vec::from_iter(self.text.lines()).join(" ")
    }
}

/// Runs `command` under `sh` in `folder`, with only the variables of `env`.
pub(crate) fn run(command: &str, folder: &Path, env: &Env) -> Result<CommandOutput, ShellError> {
    // A file, so that something which the command leaves running cannot keep us waiting.
    let output = tempfile::tempfile()?;
    let child = Command::new("/bin/sh")
        .args(["-c", command])
        .current_dir(folder)
        .env_clear()
        .envs(env.flatten())
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(output.try_clone()?)
        .spawn()
        .map_err(|cause| ShellError::Spawn {
            command: command.to_owned(),
            cause,
        })?;

    let status = wait_or_kill(child, command)?;
    Ok(CommandOutput {
        code: status.code().unwrap_or(1),
        text: read_output(output, command)?,
    })
}

/// Waits for the child until [`COMMAND_TIMEOUT`], and then kills its process group.
fn wait_or_kill(mut child: Child, command: &str) -> Result<ExitStatus, ShellError> {
    let group = Pid::from_child(&child);
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::Builder::new().spawn(move || sender.send(child.wait()))?;

    let Ok(status) = receiver.recv_timeout(COMMAND_TIMEOUT) else {
        // The group may have ended just now.
        let _ = kill_process_group(group, Signal::KILL);
        return Err(ShellError::TimedOut(command.to_owned()));
    };
    Ok(status?)
}

fn read_output(mut output: File, command: &str) -> Result<String, ShellError> {
    if output.metadata()?.len() > MAX_OUTPUT {
        return Err(ShellError::TooMuchOutput(command.to_owned()));
    }
    let mut bytes = Vec::new();
    output.rewind()?;
    output.take(MAX_OUTPUT).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).replace('\0', ""))
}

/// Returns what `echo VALUE` prints. No shell is started for a value that it would not interpret.
pub(crate) fn echo(value: &str, folder: &Path, env: &Env) -> Result<String, ShellError> {
    let is_plain = |c: char| c.is_alphanumeric() || " _-./:,=+@%".contains(c);
    let may_be_an_option = value.trim_start().starts_with('-');
    if value.chars().all(is_plain) && !may_be_an_option {
        return Ok(Vec::from_iter(value.split_whitespace()).join(" "));
    }

    let output = run(&format!("echo {value}"), folder, env)?;
    Ok(output.text.trim_end_matches('\n').to_owned())
}

/// Quotes `word` so that a shell takes it as one word.
pub(crate) fn quote(word: &str) -> String {
    // Only a NUL can make quoting fail, and that is allowed here.
    let quoter = shlex::Quoter::new().allow_nul(true);
    quoter.quote(word).unwrap_or_default().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_gives_its_code_and_its_output() {
        let env = Env::new("test", []);
        let output = run(r"printf 'a\nb\0c\n'; exit 7", Path::new("/"), &env).unwrap();
        assert_eq!(output.code, 7);
        assert_eq!(output.on_one_line(), "a bc");
    }

    #[test]
    fn echo_expands_variables_and_quotes() {
        let env = Env::new("test", []).with("test", [("WHO", "you")]);
        let echoed = |value| echo(value, Path::new("/"), &env).unwrap();
        assert_eq!(echoed("a   b"), "a b");
        assert_eq!(echoed("'a   b' $WHO"), "a   b you");
    }
}
