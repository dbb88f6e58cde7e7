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
    /// `~`.
    SendBare,
    /// `?`.
    Discard,
}

/// A command, as `help` shows it.
struct Command {
    name: &'static str,
    verb: Verb,
    arguments: &'static str,
    /// Empty for a command that is not listed.
    help: &'static str,
}

const COMMANDS: [Command; 22] = [
    Command {
        name: "attach",
        verb: Verb::Attach,
        arguments: "",
        help: "Pause a running test before its next statement",
    },
    Command {
        name: "break",
        verb: Verb::Break,
        arguments: "[LINE] [normal|temporary|delete|skip]",
        help: "Set or delete a breakpoint; alone, list them",
    },
    Command {
        name: "continue",
        verb: Verb::Continue,
        arguments: "[LINE]",
        help: "Run to the next breakpoint or failure, or to LINE",
    },
    Command {
        name: "next",
        verb: Verb::Next,
        arguments: "",
        help: "Run one statement, stepping into calls",
    },
    Command {
        name: "over",
        verb: Verb::Over,
        arguments: "",
        help: "Run one statement, with all that it calls",
    },
    Command {
        name: "skip",
        verb: Verb::Skip,
        arguments: "[LINE]",
        help: "Leave out this statement, or all up to LINE",
    },
    Command {
        name: "list",
        verb: Verb::List,
        arguments: "[COUNT] [LINE]",
        help: "Show the source",
    },
    Command {
        name: "variables",
        verb: Verb::Variables,
        arguments: "[NAME]",
        help: "Show the variables and captures",
    },
    Command {
        name: "where",
        verb: Verb::Where,
        arguments: "",
        help: "Show the call stack",
    },
    Command {
        name: "shell",
        verb: Verb::Shell,
        arguments: "[NAME] [background|foreground]",
        help: "List the shells, or connect to one and see its output; again to leave",
    },
    Command {
        name: "unread",
        verb: Verb::Unread,
        arguments: "[SHELL]",
        help: "Show the output that no match has consumed (=)",
    },
    Command {
        name: "send",
        verb: Verb::Send,
        arguments: "TEXT",
        help: "Type a line into the connected shell, or else the active one (!)",
    },
    Command {
        name: "~",
        verb: Verb::SendBare,
        arguments: "TEXT",
        help: "The same, with no line end",
    },
    Command {
        name: "?",
        verb: Verb::Discard,
        arguments: "",
        help: "Drop that shell's unread output",
    },
    Command {
        name: "match",
        verb: Verb::Match,
        arguments: "REGEX",
        help: "Try a pattern on that shell's unread output, and consume nothing",
    },
    Command {
        name: "tail",
        verb: Verb::Tail,
        arguments: "[NUMBER] [compact|verbose] [COUNT]",
        help: "List the test's logs, or show the end of one",
    },
    Command {
        name: "progress",
        verb: Verb::Progress,
        arguments: "[LEVEL]",
        help: "Show each statement as it runs, with `verbose` or `compact`; alone, toggle",
    },
    Command {
        name: "save",
        verb: Verb::Save,
        arguments: "[FILE]",
        help: "Write the breakpoints to lux.debug, or to FILE",
    },
    Command {
        name: "load",
        verb: Verb::Load,
        arguments: "[FILE]",
        help: "Run the commands in lux.debug, or in FILE",
    },
    Command {
        name: "quit",
        verb: Verb::Quit,
        arguments: "[case|suite]",
        help: "Cancel the test, or the whole run; cleanups run",
    },
    Command {
        name: "help",
        verb: Verb::Help,
        arguments: "[COMMAND]",
        help: "Show this",
    },
    Command {
        name: "TRACE",
        verb: Verb::Trace,
        arguments: "",
        help: "",
    },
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
    if let Some((_, verb)) = ALIASES.iter().find(|(alias, _)| *alias == word) {
        return Ok((*verb, rest));
    }
    if !COMMANDS
        .iter()
        .any(|command| command.name.starts_with(word))
    {
        bail!("there is no command `{word}`; `help` lists them");
    }
    let verb = abbreviated(word, &COMMANDS.map(|command| (command.name, command.verb)))?;
    Ok((verb, rest))
}

/// The value of the only choice whose name begins with `word`.
pub(super) fn abbreviated<T: Copy>(word: &str, choices: &[(&str, T)]) -> Result<T> {
    let names =
        |choices: &[(&str, T)]| Vec::from_iter(choices.iter().map(|(name, _)| *name)).join(", ");
    let mut fitting = choices.to_vec();
    fitting.retain(|(name, _)| name.starts_with(word));
    match fitting[..] {
        [(_, value)] => Ok(value),
        [] => bail!("`{word}` is none of {}", names(choices)),
        _ => bail!("`{word}` could be any of {}", names(&fitting)),
    }
}

/// The help for one command, or with an empty `topic` for all.
pub(super) fn help(topic: &str) -> Result<String> {
    let wanted = match topic {
        "" => None,
        "lineno" | "LINE" => return Ok(LINE_HELP.to_owned()),
        topic => Some(parse(topic)?.0),
    };
    let mut text = String::new();
    for command in COMMANDS {
        if !command.help.is_empty() && wanted.is_none_or(|verb| verb == command.verb) {
            let usage = format!("{} {}", command.name, command.arguments);
            text += &format!("{usage:<45} {}\n", command.help);
        }
    }
    if wanted.is_none() {
        text += "\nCommands can be abbreviated, and an empty line repeats the last.\n";
        text += LINE_HELP;
    }
    Ok(text)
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
