//! Replaces each `#{NAME ARGUMENT}` of a config's line by its value.

use relux_engine::normalise;

use super::reader::Reader;
use super::{ConfigError, FileLine, TAINT, Unsupported, is_for_target, scheme};
use crate::shell::ShellError;

/// A value that doubles on each line must not take the host's memory.
pub(super) const MAX_EXPANDED: usize = 64 << 20;

/// Each expansion moves the rest of its line, so the cost of a line grows faster than its length.
pub(super) const MAX_EXPANSIONS_PER_LINE: usize = 1000;

/// The value of a look-up that finds nothing.
const NOT_FOUND: &str = "#f";

impl Reader<'_> {
    /// Expands the rightmost form first, so that forms nest. A value is not expanded again.
    pub fn expand(&mut self, mut line: String, location: &FileLine) -> Result<String, ConfigError> {
        let mut unexpanded = line.len();
        let mut count = 0;
        while let Some(start) = line[..unexpanded].rfind("#{") {
            unexpanded = start;
            count += 1;
            if count > MAX_EXPANSIONS_PER_LINE {
                return Err(ConfigError::TooManyExpansions);
            }

            let Some(inside) = up_to_closing_brace(&line[start + "#{".len()..]) else {
                continue;
            };
            let Some((name, argument)) = inside.split_once(char::is_whitespace) else {
                continue;
            };
            let Some(value) = self.value_of(name, argument.trim(), location)? else {
                continue;
            };

            self.expanded_bytes += value.len();
            if self.expanded_bytes > MAX_EXPANDED {
                return Err(ConfigError::ExpansionsTooLong);
            }
            let end = start + "#{}".len() + inside.len();
            line.replace_range(start..end, &value);
        }
        Ok(line)
    }

    /// The value of one form, or `None` for a name that we do not know.
    fn value_of(
        &mut self,
        name: &str,
        argument: &str,
        location: &FileLine,
    ) -> Result<Option<String>, ShellError> {
        let or_not_found = |found: Option<&str>| found.unwrap_or(NOT_FOUND).to_owned();
        let value = match name {
            _ if argument.contains(TAINT) => argument.to_owned(),
            "getenv" | "gv" => or_not_found(self.variable(argument).as_deref()),
            "get" | "g" => or_not_found(self.look_up(argument)),
            "rget" | "runconfigs-get" => or_not_found(self.look_up_for_target(argument)),
            "shell" | "sh" => match self.run(argument)? {
                output if output.code == 0 => output.on_one_line(),
                _ => String::new(),
            },
            "system" => self.run(argument)?.code.to_string(),
            "mtrah" => format!("{}/{argument}", self.context.area.display()),
            "realpath" | "rp" => {
                let path = self.context.area.join(argument);
                let real = path.canonicalize().unwrap_or_else(|_| normalise(&path));
                real.to_string_lossy().into_owned()
            }
            "scheme" | "scm" => self.scheme_or_taint(argument, location),
            _ => return Ok(None),
        };
        Ok(Some(value))
    }

    /// The value that `SECTION KEY` has so far.
    fn look_up(&self, argument: &str) -> Option<&str> {
        let (section, key) = argument.split_once(char::is_whitespace)?;
        self.config.get(section, key.trim())
    }

    /// The latest value of `key` in the target's sections, or else its value in `default`.
    fn look_up_for_target(&self, key: &str) -> Option<&str> {
        let of_target = self.context.target.and_then(|target| {
            self.config
                .section_names()
                .filter(|section| is_for_target(section, target))
                .filter_map(|section| self.config.entry(section, key))
                .max_by_key(|entry| entry.order)
        });
        let entry = of_target.or(self.config.entry("default", key))?;
        Some(&entry.value)
    }

    /// The value of some Scheme, or a [`TAINT`] in its place.
    fn scheme_or_taint(&mut self, text: &str, location: &FileLine) -> String {
        match scheme::evaluate(text, self) {
            Ok(value) => value,
            Err(error) => {
                let index = self.config.unsupported_scheme.len();
                self.config.unsupported_scheme.push(Unsupported {
                    location: location.clone(),
                    construct: error.to_string(),
                });
                format!("{TAINT}{index}{TAINT}")
            }
        }
    }
}

/// What comes before the first `}`, unless that has a `{`.
fn up_to_closing_brace(text: &str) -> Option<&str> {
    let (inside, rest) = text.split_at(text.find(['{', '}'])?);
    rest.starts_with('}').then_some(inside)
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn forms_nest_and_unknown_names_stay() {
        let config = Config::of_text("a b\nb 1\nc #{get default #{get default a}} #{what x}");
        assert_eq!(config.get("default", "c"), Some("1 #{what x}"));
    }

    #[test]
    fn rget_prefers_the_target_to_the_default() {
        let text = "[a/%]\nx ours\n[default]\nx any\ny any\nz #{rget x} #{rget y} #{rget w}";
        let config = Config::of_text(text);
        assert_eq!(config.get("default", "z"), Some("ours any #f"));
    }

    #[test]
    fn a_failed_shell_gives_nothing_and_system_gives_the_code() {
        let config = Config::of_text("a <#{shell echo x; exit 1}> #{system exit 4}");
        assert_eq!(config.get("default", "a"), Some("<> 4"));
    }
}
