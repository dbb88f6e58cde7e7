//! The variables of a running script: assigning them, and looking them up.

use relux_model::log::{Step, Text};

use super::{Flow, Interpreter};
use crate::syntax::Scope;
use crate::variables;

impl Interpreter<'_> {
    pub(super) fn assign(&mut self, scope: Scope, name: String, value: String) -> Flow {
        let local_to = match scope {
            Scope::Local => Some(self.active_shell()?),
            Scope::My | Scope::Global => None,
        };
        self.record(Step::Bind {
            name: &name,
            value: Text(&value),
            outer: false,
        });

        if let Some(shell) = local_to {
            self.shells[shell].locals.insert(name, value);
        } else if scope == Scope::Global {
            // A global overwrites a local in every shell.
            for shell in &mut self.shells {
                shell.locals.remove(&name);
            }
            self.globals.insert(name, value);
        } else {
            self.my_variables.insert(name, value);
        }
        Ok(())
    }

    /// Expands the variables in a text. One that is not set fails the script.
    pub(super) fn expand(&self, text: &str) -> Flow<String> {
        self.or_fail(variables::expand(text, &|name| self.value_of(name)))
    }

    /// Looks a variable up, from the innermost scope to the outermost.
    fn value_of(&self, name: &str) -> Option<String> {
        let shell = self.active.map(|shell| &self.shells[shell]);
        self.capture(name)
            .or_else(|| self.my_variables.get(name))
            .or_else(|| shell?.locals.get(name))
            .or_else(|| self.globals.get(name))
            .cloned()
            .or_else(|| shell?.built_in_variable(name))
            .or_else(|| variables::outermost(name, &self.context.env))
    }

    /// The group of the last match that a name such as `1` stands for.
    fn capture(&self, name: &str) -> Option<&String> {
        let number: usize = name.parse().ok()?;
        self.captures.get(number.checked_sub(1)?)?.as_ref()
    }

    /// Reads a whole number. Anything else fails the script.
    pub(super) fn whole_number(&self, text: &str) -> Flow<u64> {
        text.parse()
            .map_err(|_| self.fail(format!("'{text}' integer expected")))
    }
}
