//! Why a match found nothing, where the output shows it.

use relux_model::verdict::Failure;
use relux_terminal::Pattern as Compiled;

use super::frame::Frame;
use super::matches::wants_whole_line;

/// How much output, on each side of the cursor, is looked through.
const LOOK_BACK: u64 = 32 << 10;

impl Frame<'_> {
    pub(super) fn explain_miss(&self, pattern: &Compiled, failure: &mut Failure) {
        let Some((shell, _)) = self.shell else { return };
        let (output, commands) = (shell.terminal.output(), shell.commands.borrow());
        let (consumed, pending) = (
            output.consumed_tail(LOOK_BACK),
            output.tail(LOOK_BACK).unwrap_or_default(),
        );
        let prompt = &self.run.context.manifest.shell.prompt;
        let is_echo = |line: &str| {
            commands
                .iter()
                .any(|command| line.trim_start_matches(prompt) == command)
        };
        // The first line is the echo of the command that set the prompt.
        let consumed = consumed
            .split_once(prompt)
            .and_then(|(_, rest)| rest.split_once('\n'))
            .map_or("", |it| it.1);
        let lines = |text| str::lines(text).filter(|line| !is_echo(line));
        let occurs_in = |text: &str| pattern.captures_in(text).is_some();

        if pattern.source() == prompt && consumed.ends_with(prompt) && pending.is_empty() {
            failure.notes.push(
                "an earlier step has already consumed the prompt, and no command was sent since"
                    .to_owned(),
            );
        } else if lines(&pending)
            .any(|line| line.starts_with(prompt) && occurs_in(line.trim_start_matches(prompt)))
        {
            failure.notes.push(
                "the wanted text sits behind the prompt, so `^` does not match it: a send did not wait for the command \
                 before it. Put `match_prompt()` or `match_ok()` between the two"
                    .to_owned(),
            );
        } else if wants_whole_line(pattern) && occurs_in(&pending) {
            failure.notes.push(
                "the wanted text is there, but its line has not ended, and a pattern that ends in `$` waits for that. \
                 Remove the `$` to match a prompt"
                    .to_owned(),
            );
        } else if let Some(status) = wrong_status(pattern, &pending) {
            failure
                .notes
                .push(format!("the command's exit status was {status}"));
        } else {
            failure.near_miss = pattern.near_miss(lines(&pending));
            // Only as far as the end of the line that the cursor is in.
            let passed = [consumed, pending.lines().next().unwrap_or("")].concat();
            if !pattern.source().starts_with("::")
                && pattern.source() != prompt
                && lines(&passed).any(occurs_in)
            {
                failure.notes.push(
                    "the wanted text was printed before the cursor: an earlier match has consumed it. Match in the order \
                     of the output, or in any order with `<{ … }`"
                        .to_owned(),
                );
            }
        }
    }
}

/// The status that an exit-code probe printed, if `pattern` is one of the built-ins' for such a probe.
fn wrong_status<'a>(pattern: &Compiled, pending: &'a str) -> Option<&'a str> {
    if pattern.source().starts_with("::")
        && pending.contains("!= '::0::'")
        && pending.split("::").count() == 5
    {
        return Some("0");
    }
    let printed = pending
        .lines()
        .rev()
        .find_map(|line| line.strip_suffix("::")?.rsplit_once("::"))?
        .1;
    (pattern.source().starts_with("::") && printed.parse::<u8>().is_ok()).then_some(printed)
}
