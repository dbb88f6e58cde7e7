//! Waiting for output, and the built-ins that use the shell.

use std::io;
use std::ops::Range;
use std::time::Duration;

use relux_engine::Span;
use relux_engine::manifest::HumanDuration;
use relux_model::log::{Step, Text, clip};
use relux_terminal::{Pattern as Compiled, Search};

use super::Flow;
use super::frame::{Frame, Wait};
use crate::builtin::ShellBuiltin;
use crate::syntax::ast::Timeout;

/// A match that uses more of its timeout than this is likely to fail on a slower day.
const RISKY_SHARE: f64 = 0.85;

/// How long after a terminal's end the news of its shell's exit may take.
const EXIT_NEWS: Duration = Duration::from_millis(500);

impl Frame<'_> {
    /// Where each pattern first occurs. Any that is `None` did not, by the deadline or by the end of the output.
    pub(super) async fn await_patterns(
        &self,
        wait: &mut Wait,
        patterns: &[Compiled],
    ) -> Flow<Vec<Option<Range<u64>>>> {
        let terminal = &self.active_shell(wait.at)?.terminal;
        let mut searches: Vec<Search> = patterns
            .iter()
            .map(|it| Search::new(it.clone(), &terminal.output()))
            .collect();
        let mut found = vec![None; patterns.len()];
        let mut out_of_time = false;
        loop {
            terminal.take_fault().map_or(Ok(()), Err)?;
            self.check_fail_pattern(wait.at)?;
            for (search, found) in searches
                .iter_mut()
                .zip(&mut found)
                .filter(|(_, found)| found.is_none())
            {
                let output = terminal.output();
                let unfinished =
                    |it: &Range<u64>| it.end == output.end() && !output.ends_with_line_feed();
                *found = search
                    .find(&output)?
                    .filter(|it| !(unfinished(it) && wants_whole_line(search.pattern())));
            }
            if out_of_time || !found.contains(&None) {
                return Ok(found);
            } else if terminal.has_ended() {
                self.wait(&mut Wait::new(wait.at, EXIT_NEWS), terminal.exited())
                    .await?;
                return Ok(found);
            }
            if self.wait(wait, terminal.changed()).await?.is_none() {
                // On a busy host we may be the late one, and what the program wrote in time still counts.
                terminal.catch_up();
                out_of_time = true;
            }
        }
    }

    fn match_wait(&self, at: Span, timeout: Option<Timeout>) -> Flow<Wait> {
        let usual = self.active_shell(at)?.settings.borrow().timeout;
        Ok(Wait::new(
            at,
            timeout.map_or(usual, |timeout| self.run.duration(timeout)),
        ))
    }

    /// Returns the matched text, and sets the captures after a regex.
    pub(super) async fn match_one(
        &self,
        at: Span,
        pattern: Compiled,
        timeout: Option<Timeout>,
    ) -> Flow<String> {
        let groups = self.expect(at, &pattern, timeout).await?;
        Ok(if pattern.is_regex() {
            self.set_captures(groups)
        } else {
            pattern.source().to_owned()
        })
    }

    async fn expect(
        &self,
        at: Span,
        pattern: &Compiled,
        timeout: Option<Timeout>,
    ) -> Flow<Vec<String>> {
        let (terminal, mut wait) = (
            &self.active_shell(at)?.terminal,
            self.match_wait(at, timeout)?,
        );
        let [Some(found)] = &self
            .await_patterns(&mut wait, std::slice::from_ref(pattern))
            .await?[..]
        else {
            return Err(self.not_found(&wait, pattern));
        };
        let groups = if pattern.is_regex() {
            pattern.captures(&terminal.output(), found.clone())
        } else {
            Ok(Vec::new())
        };
        let groups = groups.map_err(|error| match error.kind() {
            io::ErrorKind::FileTooLarge => {
                self.runtime_error(at, format!("{error}; match only where it ends"))
            }
            _ => error.into(),
        })?;
        self.record_match(&wait, pattern, found, &groups)?;
        terminal.consume(found.end);
        Ok(groups)
    }

    pub(super) async fn match_all(
        &self,
        at: Span,
        patterns: Vec<Compiled>,
        timeout: Option<Timeout>,
    ) -> Flow<()> {
        let mut wait = self.match_wait(at, timeout)?;
        let found = self.await_patterns(&mut wait, &patterns).await?;
        if found.contains(&None) {
            return Err(self.not_all_found(&wait, &patterns, &found));
        }
        for (pattern, found) in patterns.iter().zip(found.iter().flatten()) {
            self.record_match(&wait, pattern, found, &[])?;
            self.active_shell(at)?.terminal.consume(found.end);
        }
        Ok(())
    }

    fn record_match(
        &self,
        wait: &Wait,
        pattern: &Compiled,
        found: &Range<u64>,
        groups: &[String],
    ) -> Flow<()> {
        let waited = relux_engine::clock::now() - wait.began;
        let step = Step::Match {
            shell: self.log_id(self.active_shell(wait.at)?),
            pattern: Text(pattern.source()),
            regex: pattern.is_regex(),
            start: found.start,
            end: found.end,
            waited_us: waited.as_micros() as u64,
            timeout_ms: wait.limit.as_millis() as u64,
            captures: groups.iter().map(|group| Text(group)).collect(),
        };
        self.record(wait.at, step);
        let share = waited.as_secs_f64() / wait.limit.as_secs_f64();
        if share > RISKY_SHARE && share.is_finite() {
            let (pattern, percent) = (clip(pattern.source(), 200), (share * 100.0).min(100.0));
            let limit = HumanDuration(wait.limit);
            self.warn(
                wait.at,
                format!("risky timer: the match for `{pattern}` used {percent:.0}% of its {limit} timeout"),
            );
        }
        Ok(())
    }

    pub(super) async fn shell_builtin(
        &self,
        at: Span,
        builtin: ShellBuiltin,
        args: &[String],
    ) -> Flow<String> {
        let argument = args.first().map(String::as_str);
        match builtin {
            ShellBuiltin::MatchPrompt => return self.match_prompt(at).await,
            ShellBuiltin::MatchExitCode => {
                return self.match_exit_code(at, argument.unwrap_or("")).await;
            }
            ShellBuiltin::MatchOk => {
                self.match_prompt(at).await?;
                return self.match_exit_code(at, "0").await;
            }
            ShellBuiltin::MatchNotOk => return self.match_not_ok(at, argument).await,
            ShellBuiltin::Key(key) => self.send(at, key).await?,
            ShellBuiltin::Sleep => {
                let HumanDuration(duration) = argument
                    .unwrap_or("")
                    .parse()
                    .map_err(|why| self.runtime_error(at, why))?;
                self.record(
                    at,
                    Step::Sleep {
                        ms: duration.as_millis() as u64,
                    },
                );
                self.wait(&mut Wait::new(at, duration), std::future::pending::<()>())
                    .await?;
            }
            ShellBuiltin::Log | ShellBuiltin::Annotate => {
                let text = argument.unwrap_or("");
                self.record(at, Step::Log { text: Text(text) });
                if let ShellBuiltin::Annotate = builtin {
                    (self.run.attempt()?.report_waiting)(text.to_owned());
                }
                return Ok(text.to_owned());
            }
        }
        Ok(String::new())
    }

    async fn match_prompt(&self, at: Span) -> Flow<String> {
        self.match_one(
            at,
            Compiled::literal(&self.run.context.manifest.shell.prompt),
            None,
        )
        .await
    }

    async fn match_exit_code(&self, at: Span, code: &str) -> Flow<String> {
        self.send(at, "echo ::$?::\n").await?;
        self.expect(at, &Compiled::literal(&format!("::{code}::")), None)
            .await?;
        self.match_prompt(at).await
    }

    async fn match_not_ok(&self, at: Span, code: Option<&str>) -> Flow<String> {
        let status = match code {
            // The probe's own echo holds `::0::`, so that would always match.
            Some("0") => {
                return Err(self.runtime_error(
                    at,
                    "match_not_ok(0) can never hold: status 0 is ok".to_owned(),
                ));
            }
            Some(code) => Compiled::literal(&format!("::{code}::")),
            None => Compiled::regex("::[1-9][0-9]*::")
                .map_err(|error| self.runtime_error(at, error.message))?,
        };
        self.match_prompt(at).await?;
        self.send(
            at,
            "__RE=$(echo ::$?::) && test \"${__RE}\" != '::0::' && echo ${__RE}\n",
        )
        .await?;
        self.expect(at, &status, None).await?;
        self.match_prompt(at).await
    }
}

/// Whether it is a regex that ends in an unescaped `$`. Such a pattern does not match a line that is still arriving.
pub(super) fn wants_whole_line(pattern: &Compiled) -> bool {
    let before = pattern
        .source()
        .strip_suffix('$')
        .filter(|_| pattern.is_regex());
    before.is_some_and(|before| {
        (before.len() - before.trim_end_matches('\\').len()).is_multiple_of(2)
    })
}
