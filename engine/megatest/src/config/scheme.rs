//! Evaluates the expressions that `#{scheme}` may hold.

use std::{fmt, fs, io};

use relux_engine::normalise;

use super::reader::Reader;
use crate::sexp::{self, Sexp, SyntaxError};

/// The procedures and special forms that we evaluate.
const KNOWN: [&str; 15] = [
    "+",
    "-",
    "*",
    "max",
    "min",
    "if",
    "and",
    "or",
    "conc",
    "getenv",
    "get-environment-variable",
    "nice-path",
    "common:get-num-cpus",
    "args:get-arg",
    "create-directory",
];

/// Scheme that has no value here. Each message names it in words that "is not supported" follows.
#[derive(Debug, thiserror::Error)]
pub(super) enum SchemeError {
    #[error("Scheme that is not one expression")]
    NotOneExpression,
    #[error("Scheme in which {0}")]
    Syntax(SyntaxError),
    #[error("the Scheme `{0}`")]
    Unknown(Sexp),
    #[error("the Scheme `{0}` with these arguments")]
    Arguments(Sexp),
    #[error("`{form}` for {folder} ({cause})")]
    CreateDirectory {
        form: Sexp,
        folder: String,
        cause: io::Error,
    },
}

/// The value of an expression.
#[derive(Clone, PartialEq)]
enum Value {
    Text(String),
    Number(i64),
    Boolean(bool),
}

impl Value {
    /// A text, or `#f` for a look-up that has found nothing.
    fn found(text: Option<String>) -> Self {
        text.map_or(Self::Boolean(false), Self::Text)
    }

    /// In Scheme, everything but `#f` is true.
    fn is_true(&self) -> bool {
        *self != Self::Boolean(false)
    }

    fn as_number(&self) -> Option<i64> {
        match self {
            Self::Number(number) => Some(*number),
            _ => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Number(number) => number.fmt(f),
            Self::Boolean(true) => f.write_str("#t"),
            Self::Boolean(false) => f.write_str("#f"),
        }
    }
}

/// Evaluates `text`, which must be one expression, and returns its value as text.
pub(super) fn evaluate(text: &str, reader: &mut Reader<'_>) -> Result<String, SchemeError> {
    let Ok([only]) = <[_; 1]>::try_from(sexp::read_all(text)) else {
        return Err(SchemeError::NotOneExpression);
    };
    let form = only.parsed.map_err(SchemeError::Syntax)?;

    // Every branch is checked, so that another host does not meet what this one has passed over.
    if let Some(unknown) = first_unknown(&form) {
        return Err(SchemeError::Unknown(unknown.clone()));
    }
    Ok(value_of(&form, reader)?.to_string())
}

fn first_unknown(form: &Sexp) -> Option<&Sexp> {
    match form.as_call() {
        Some((name, args)) if KNOWN.contains(&name) => args.iter().find_map(first_unknown),
        _ if constant(form).is_some() => None,
        _ => Some(form),
    }
}

fn constant(form: &Sexp) -> Option<Value> {
    match form {
        Sexp::Text(text) => Some(Value::Text(text.clone())),
        Sexp::Word(word) if word == "#t" => Some(Value::Boolean(true)),
        Sexp::Word(word) if word == "#f" => Some(Value::Boolean(false)),
        Sexp::Word(word) => word.parse().ok().map(Value::Number),
        _ => None,
    }
}

fn value_of(form: &Sexp, reader: &mut Reader<'_>) -> Result<Value, SchemeError> {
    match form.as_call() {
        None => constant(form).ok_or_else(|| SchemeError::Arguments(form.clone())),
        Some(("if", [test, then, otherwise @ ..])) if otherwise.len() < 2 => {
            if value_of(test, reader)?.is_true() {
                value_of(then, reader)
            } else if let Some(otherwise) = otherwise.first() {
                value_of(otherwise, reader)
            } else {
                Ok(Value::Text(String::new()))
            }
        }
        Some(("and", args)) => last_value_while(true, args, reader),
        Some(("or", args)) => last_value_while(false, args, reader),
        Some((name, args)) => {
            let mut values = Vec::new();
            for arg in args {
                values.push(value_of(arg, reader)?);
            }
            call(form, name, &values, reader)
        }
    }
}

/// Evaluates `args` for as long as each has this `truth`, and returns the last value.
fn last_value_while(
    truth: bool,
    args: &[Sexp],
    reader: &mut Reader<'_>,
) -> Result<Value, SchemeError> {
    let mut last = Value::Boolean(truth);
    for arg in args {
        last = value_of(arg, reader)?;
        if last.is_true() != truth {
            break;
        }
    }
    Ok(last)
}

/// Calls a procedure. `form` is the whole call, for messages.
fn call(
    form: &Sexp,
    name: &str,
    args: &[Value],
    reader: &mut Reader<'_>,
) -> Result<Value, SchemeError> {
    let context = reader.context;
    let value = match (name, args) {
        ("conc", _) => Value::Text(args.iter().map(Value::to_string).collect()),
        ("getenv" | "get-environment-variable", [Value::Text(name)]) => {
            Value::found(reader.variable(name))
        }
        ("args:get-arg", [Value::Text(flag)]) => Value::found(context.flags.get(flag).cloned()),
        ("common:get-num-cpus", [] | [_]) => {
            let cpus = std::thread::available_parallelism().map_or(1, usize::from);
            Value::Number(cpus as i64)
        }
        ("nice-path", [Value::Text(path)]) => {
            let path = normalise(&context.area.join(path));
            Value::Text(path.to_string_lossy().into_owned())
        }
        ("create-directory", [Value::Text(folder)] | [Value::Text(folder), _]) => {
            if context.may_act
                && let Err(cause) = fs::create_dir_all(context.area.join(folder))
            {
                return Err(SchemeError::CreateDirectory {
                    form: form.clone(),
                    folder: folder.clone(),
                    cause,
                });
            }
            Value::Text(folder.clone())
        }
        _ => match calculate(name, args) {
            Some(number) => Value::Number(number),
            None => return Err(SchemeError::Arguments(form.clone())),
        },
    };
    Ok(value)
}

/// `None` unless `name` is arithmetic, the arguments suit it, and the result fits.
fn calculate(name: &str, args: &[Value]) -> Option<i64> {
    let numbers: Vec<i64> = args.iter().map(Value::as_number).collect::<Option<_>>()?;
    match (name, &numbers[..]) {
        ("+", all) => all.iter().copied().try_fold(0, i64::checked_add),
        ("*", all) => all.iter().copied().try_fold(1, i64::checked_mul),
        ("-", [only]) => only.checked_neg(),
        ("-", [first, rest @ ..]) => rest.iter().copied().try_fold(*first, i64::checked_sub),
        ("max", all) => all.iter().copied().max(),
        ("min", all) => all.iter().copied().min(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    /// The line that `-show-config` has for a key with this expression.
    fn shown(expression: &str) -> String {
        let ini = Config::of_text(&format!("x #{{scheme {expression}}}")).to_ini();
        ini.lines().nth(1).unwrap().to_owned()
    }

    #[test]
    fn the_subset_is_evaluated() {
        assert_eq!(shown("(- (* 2 (+ 1 2)) (- 1) (max 1 4) (min 2 3))"), "x 1");
        assert_eq!(shown("(conc (or (getenv \"NO\") 5) (and 1 #f))"), "x 5#f");
        assert_eq!(shown("(if 0 \"yes\" \"no\")"), "x yes");
    }

    #[test]
    fn anything_else_is_named_even_in_a_branch_that_is_not_taken() {
        for (expression, construct) in [
            ("(if #t 1 (exit))", "the Scheme `(exit …)`"),
            ("(+ 1 \"a\")", "the Scheme `(+ …)` with these arguments"),
            ("1 2", "Scheme that is not one expression"),
            ("(+ 1", "Scheme in which a `(` is never closed"),
        ] {
            let wanted = format!("# x: {construct} is not supported");
            assert_eq!(shown(expression), wanted);
        }
    }
}
