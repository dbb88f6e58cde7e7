//! The debugger's commands. Their names, abbreviations and arguments include those of Lux's.

use anyhow::{Result, bail};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verb {
    Attach,
    Break,
    Continue,
    Help,
    List,
    Load,
    Match,
    Next,
    Over,
    Progress,
    Quit,
    Save,
    Send,
    Shell,
    Skip,
    Tail,
    Trace,
    Unread,
    Variables,
    Where,
    /// `~`, and `?`.
    SendBare,
    Discard,
}

/// Each with its arguments, and what it does.
const COMMANDS: [(&str, Verb, &str, &str); 22] = [
    (
        "attach",
        Verb::Attach,
        "",
        "Pause a running test before its next statement",
    ),
    (
        "break",
        Verb::Break,
        "[LINE] [normal|temporary|delete|skip]",
        "Set or delete a breakpoint; alone, list them",
    ),
    (
        "continue",
        Verb::Continue,
        "[LINE]",
        "Run to the next breakpoint or failure, or to LINE",
    ),
    (
        "next",
        Verb::Next,
        "",
        "Run one statement, stepping into calls",
    ),
    (
        "over",
        Verb::Over,
        "",
        "Run one statement, with all that it calls",
    ),
    (
        "skip",
        Verb::Skip,
        "[LINE]",
        "Leave out this statement, or all up to LINE",
    ),
    ("list", Verb::List, "[COUNT] [LINE]", "Show the source"),
    (
        "variables",
        Verb::Variables,
        "[NAME]",
        "Show the variables and captures",
    ),
    ("where", Verb::Where, "", "Show the call stack"),
    (
        "shell",
        Verb::Shell,
        "[NAME] [background|foreground]",
        "List the shells, or connect to one and see its output; again to leave",
    ),
    (
        "unread",
        Verb::Unread,
        "[SHELL]",
        "Show the output that no match has consumed (=)",
    ),
    (
        "send",
        Verb::Send,
        "TEXT",
        "Type a line into the connected shell, or else the active one (!)",
    ),
    ("~", Verb::SendBare, "TEXT", "The same, with no line end"),
    ("?", Verb::Discard, "", "Drop that shell's unread output"),
    (
        "match",
        Verb::Match,
        "REGEX",
        "Try a pattern on that shell's unread output, and consume nothing",
    ),
    (
        "tail",
        Verb::Tail,
        "[NUMBER] [compact|verbose] [COUNT]",
        "List the test's logs, or show the end of one",
    ),
    (
        "progress",
        Verb::Progress,
        "[LEVEL]",
        "Show each statement as it runs, with `verbose` or `compact`; alone, toggle",
    ),
    (
        "save",
        Verb::Save,
        "[FILE]",
        "Write the breakpoints to lux.debug, or to FILE",
    ),
    (
        "load",
        Verb::Load,
        "[FILE]",
        "Run the commands in lux.debug, or in FILE",
    ),
    (
        "quit",
        Verb::Quit,
        "[case|suite]",
        "Cancel the test, or the whole run; cleanups run",
    ),
    ("help", Verb::Help, "[COMMAND]", "Show this"),
    ("TRACE", Verb::Trace, "", ""),
];

const ALIASES: [(&str, Verb); 7] = [
    ("l", Verb::List),
    ("!", Verb::Send),
    ("=", Verb::Unread),
    ("step", Verb::Next),
    ("bt", Verb::Where),
    ("stack", Verb::Where),
    ("vars", Verb::Variables),
];

const LINE_HELP: &str =
    "LINE is 12 in this file, :12 in the test's, FILE or FILE:12 with FILE abbreviated at will, or 4:12:6 for
line 6 as reached by way of lines 4 and 12.";

/// The verb, and the rest of the line.
pub(super) fn parse(line: &str) -> Result<(Verb, &str)> {
    let (word, rest) = match line.trim_start() {
        signed if signed.starts_with(['!', '~', '=', '?']) => signed.split_at(1),
        line => line.split_once(char::is_whitespace).unwrap_or((line, "")),
    };
    match ALIASES.iter().find(|(alias, _)| *alias == word) {
        Some((_, verb)) => Ok((*verb, rest)),
        None => Ok((
            abbreviated(word, COMMANDS.map(|(name, verb, ..)| (name, verb)))?,
            rest,
        )),
    }
}

pub(super) fn abbreviated<T: Copy, const N: usize>(
    word: &str,
    choices: [(&str, T); N],
) -> Result<T> {
    let fitting = Vec::from_iter(choices.iter().filter(|(name, _)| name.starts_with(word)));
    let names = |all: Vec<&(&str, T)>| Vec::from_iter(all.iter().map(|(name, _)| *name)).join(", ");
    match fitting[..] {
        [(_, value)] => Ok(*value),
        [] if N == COMMANDS.len() => bail!("there is no command `{word}`; `help` lists them"),
        [] => bail!("`{word}` is none of {}", names(choices.iter().collect())),
        _ => bail!("`{word}` could be any of {}", names(fitting)),
    }
}

pub(super) fn help(topic: &str) -> Result<String> {
    let wanted = match topic {
        "" => None,
        "lineno" | "LINE" => return Ok(LINE_HELP.to_owned()),
        topic => Some(parse(topic)?.0),
    };
    let shown = COMMANDS
        .iter()
        .filter(|(_, verb, _, text)| wanted.is_none_or(|it| it == *verb) && !text.is_empty());
    let lines: String = shown
        .map(|(name, _, args, text)| format!("{:<45} {text}\n", format!("{name} {args}")))
        .collect();
    let general =
        format!("\nCommands can be abbreviated, and an empty line repeats the last.\n{LINE_HELP}");
    Ok(lines + if wanted.is_none() { &general } else { "" })
}

#[test]
fn luxs_abbreviations_hold() {
    let verbs = [
        "a", "b 3", "c", "h h", "l", "lo", "n", "p", "q s", "sa", "sh s", "sk", "t 5", "T",
        "!ls -l",
    ];
    let found = verbs
        .map(|line| {
            parse(line)
                .map(|(verb, rest)| format!("{verb:?}{rest}"))
                .unwrap()
        })
        .join(",");
    assert_eq!(
        found,
        "Attach,Break3,Continue,Helph,List,Load,Next,Progress,Quits,Save,Shells,Skip,Tail5,Trace,Sendls -l"
    );
    assert_eq!(
        parse("s").unwrap_err().to_string(),
        "`s` could be any of skip, shell, send, save"
    );
}
