//! The commands that a config asks for while it is read.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use relux_engine::Env;
use rustix::process::{Pid, Signal, kill_process_group};

const PATIENCE: Duration = Duration::from_secs(600);
const MAX_OUTPUT: u64 = 16 << 20;

pub struct Said {
    pub code: i32,
    pub text: String,
}

impl Said {
    pub fn on_one_line(&self) -> String {
        Vec::from_iter(self.text.lines()).join(" ")
    }
}

pub fn run(command: &str, folder: &Path, env: &Env) -> Result<Said> {
    // A file, so that something which the command leaves running cannot keep us waiting.
    let mut output = tempfile::tempfile()?;
    let mut sh = Command::new("/bin/sh");
    sh.args(["-c", command])
        .current_dir(folder)
        .env_clear()
        .envs(env.flatten())
        .process_group(0);
    let mut child = sh
        .stdin(Stdio::null())
        .stdout(output.try_clone()?)
        .spawn()
        .with_context(|| format!("cannot run `{command}`"))?;
    let ((ended, has_ended), group) = (mpsc::sync_channel(1), Pid::from_child(&child));
    std::thread::Builder::new().spawn(move || ended.send(child.wait()))?;
    let Ok(status) = has_ended.recv_timeout(PATIENCE) else {
        let _ = kill_process_group(group, Signal::KILL);
        bail!(
            "`{command}` has not ended in {} minutes",
            PATIENCE.as_secs() / 60
        );
    };
    ensure!(
        output.metadata()?.len() <= MAX_OUTPUT,
        "`{command}` prints more than {} MiB",
        MAX_OUTPUT >> 20
    );
    let mut bytes = Vec::new();
    output
        .rewind()
        .and_then(|()| output.take(MAX_OUTPUT).read_to_end(&mut bytes))?;
    Ok(Said {
        code: status?.code().unwrap_or(1),
        text: String::from_utf8_lossy(&bytes).replace('\0', ""),
    })
}

/// What `echo VALUE` prints.
pub fn echo(value: &str, folder: &Path, env: &Env) -> Result<String> {
    let is_plain = |c: char| c.is_alphanumeric() || " _-./:,=+@%".contains(c);
    if value.chars().all(is_plain) && !value.trim_start().starts_with('-') {
        return Ok(Vec::from_iter(value.split_whitespace()).join(" "));
    }
    Ok(run(&format!("echo {value}"), folder, env)?
        .text
        .trim_end_matches('\n')
        .to_owned())
}

pub fn quote(word: &str) -> String {
    shlex::Quoter::new()
        .allow_nul(true)
        .quote(word)
        .unwrap_or_default()
        .into_owned()
}
