//! The built-in functions that the first release lacks. A suite that calls one goes only to agents
//! that have it.

use relux_model::plan::Capabilities;

use crate::program::Module;

const NAMES: [&str; 3] = ["match_screen", "press", "run_ok"];

fn capability(name: &str) -> String {
    format!("builtin:{name}")
}

/// The capabilities for all of them.
pub(crate) fn all() -> Capabilities {
    NAMES.into_iter().map(capability).collect()
}

/// The capabilities for those that `module` calls. A function of its own hides one.
pub(super) fn called_by(module: &Module) -> Capabilities {
    let is_called =
        |name: &&str| module.named(name).is_empty() && has_call(&module.source.text, name);
    NAMES
        .into_iter()
        .filter(is_called)
        .map(capability)
        .collect()
}

fn has_call(text: &str, name: &str) -> bool {
    text.match_indices(name).any(|(at, _)| {
        let line = text[..at].rsplit('\n').next().unwrap_or("").trim_start();
        let is_plain_text = line.starts_with(['>', '<', '!', '=', '/']);
        let is_part_of_name = line.ends_with(|last: char| last.is_alphanumeric() || last == '_');
        !is_plain_text && !is_part_of_name && text[at + name.len()..].trim_start().starts_with('(')
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_a_send_or_inside_another_is_no_call() {
        assert!(has_call("x\n  let a := press(\"Up\")", "press"));
        assert!(!has_call(
            "> button.press()\n// press()\ncompress()\npress",
            "press"
        ));
    }
}
