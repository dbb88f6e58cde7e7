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
    let text = relux_engine::text::read_argument(file)
        .with_context(|| format!("cannot read {}", file.display()))?;
    Ok(text
        .lines()
        .filter(|line| !line.trim().is_empty() && !line.starts_with('#'))
        .map(str::to_owned)
        .collect())
}

/// Reads standard input until it ends or fails, or nobody listens. It blocks.
fn pass_lines_on(to: &mpsc::Sender<String>) {
    let mut line = Vec::new();
    while let Ok(1..) = io::stdin()
        .lock()
        .take(MAX_LINE)
        .read_until(b'\n', &mut line)
    {
        let text = String::from_utf8_lossy(&line)
            .trim_end_matches(['\r', '\n'])
            .to_owned();
        if to.blocking_send(text).is_err() {
            return;
        }
        line.clear();
    }
}

impl Input {
    pub fn new() -> io::Result<Self> {
        let (sender, typed) = mpsc::channel(1);
        std::thread::Builder::new().spawn(move || pass_lines_on(&sender))?;
        Ok(Self {
            queued: VecDeque::new(),
            loads: 0,
            typed,
            is_terminal: io::stdin().is_terminal(),
        })
    }

    /// Queues `lines` before all that is waiting.
    pub fn put_first(&mut self, lines: &[String]) {
        for line in lines.iter().rev() {
            self.queued.push_front(line.clone());
        }
    }

    pub fn load(&mut self, file: &Path) -> Result<()> {
        self.loads += 1;
        ensure!(
            self.loads <= MAX_LOADS,
            "files load each other more than {MAX_LOADS} times"
        );
        self.put_first(&read_commands(file)?);
        Ok(())
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    /// The next line to carry out. `None` at the end of the input. Cancel-safe.
    pub async fn next(&mut self, is_paused: bool) -> Option<String> {
        if !is_paused {
            return match self.interruption().await {
                Some(line) => Some(line),
                None => std::future::pending().await,
            };
        }
        if self.queued.is_empty() {
            self.loads = 0;
            return self.typed.recv().await;
        }
        self.queued.pop_front()
    }

    /// While the test runs, a person can interrupt it. All else waits for the next pause.
    async fn interruption(&mut self) -> Option<String> {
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
