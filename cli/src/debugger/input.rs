//! Where commands come from: files that were loaded, what was typed ahead, and standard input.

use std::collections::VecDeque;
use std::io::{self, BufRead, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;

use super::commands::{self, Verb};

const MAX_LINE: u64 = 64 << 10;

/// A file that loads itself would go on for ever.
const MAX_LOADS: usize = 100;
const MAX_QUEUED: usize = 10_000;

pub(super) struct Input {
    queued: VecDeque<String>,
    loads: usize,
    typed: mpsc::Receiver<String>,
    pub is_terminal: bool,
}

pub(super) fn read_commands(file: &Path) -> Result<Vec<String>> {
    let text = relux_engine::text::read(file)
        .with_context(|| format!("cannot read {}", file.display()))?;
    Ok(text
        .lines()
        .filter(|line| !line.trim().is_empty() && !line.starts_with('#'))
        .map(str::to_owned)
        .collect())
}

impl Input {
    pub fn new() -> io::Result<Self> {
        let (sender, typed) = mpsc::channel(1);
        std::thread::Builder::new().spawn(move || {
            let mut line = Vec::new();
            while io::stdin()
                .lock()
                .take(MAX_LINE)
                .read_until(b'\n', &mut line)
                .is_ok_and(|length| length > 0)
            {
                let text = String::from_utf8_lossy(&std::mem::take(&mut line))
                    .trim_end_matches(['\r', '\n'])
                    .to_owned();
                if sender.blocking_send(text).is_err() {
                    break;
                }
            }
        })?;
        Ok(Self {
            queued: VecDeque::new(),
            loads: 0,
            typed,
            is_terminal: io::stdin().is_terminal(),
        })
    }

    pub fn put_first(&mut self, lines: &[String]) {
        lines
            .iter()
            .rev()
            .for_each(|line| self.queued.push_front(line.clone()));
    }

    pub fn load(&mut self, file: &Path) -> Result<()> {
        self.loads += 1;
        ensure!(
            self.loads <= MAX_LOADS,
            "files load each other more than {MAX_LOADS} times"
        );
        read_commands(file).map(|lines| self.put_first(&lines))
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    /// `None` at the end of the input. Cancel-safe.
    pub async fn next(&mut self) -> Option<String> {
        if self.queued.is_empty() {
            self.loads = 0;
            return self.typed.recv().await;
        }
        self.queued.pop_front()
    }

    /// While the test runs, a person can interrupt it. All else waits for the next pause. Cancel-safe.
    pub async fn interruption(&mut self) -> Option<String> {
        while self.is_terminal && self.queued.len() < MAX_QUEUED {
            let line = self.typed.recv().await?;
            match commands::parse(&line) {
                Ok((Verb::Attach | Verb::Quit, _)) if self.queued.is_empty() => return Some(line),
                _ => self.queued.push_back(line),
            }
        }
        None
    }
}
