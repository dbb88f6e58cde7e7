//! The expressions that `#{scheme}` may hold.

use std::fmt;
use std::path::Path;

use crate::config::Reader;
use crate::sexp::{self, Sexp};

#[derive(Clone, PartialEq)]
enum Value {
    Text(String),
    Number(i64),
    Truth(bool),
}

const FALSE: Value = Value::Truth(false);

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Number(number) => number.fmt(f),
            Self::Truth(truth) => f.write_str(if *truth { "#t" } else { "#f" }),
        }
    }
}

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

/// The error names the construct.
pub fn evaluate(text: &str, reader: &mut Reader<'_>) -> Result<String, String> {
    let [(_, form)] = <[_; 1]>::try_from(sexp::read_all(text))
        .map_err(|_| "Scheme that is not one expression")?;
    let form = form.map_err(|why| format!("Scheme in which {why}"))?;
    // All of it, so that another host does not meet what this one has passed over.
    first_unknown(&form).map_or(Ok(()), |unknown| Err(format!("the Scheme `{unknown}`")))?;
    value(&form, reader).map(|value| value.to_string())
}

fn first_unknown(form: &Sexp) -> Option<&Sexp> {
    match (form, form.as_call()) {
        (_, Some((name, args))) if KNOWN.contains(&name) => args.iter().find_map(first_unknown),
        _ => constant(form).is_none().then_some(form),
    }
}

fn constant(form: &Sexp) -> Option<Value> {
    match form {
        Sexp::Text(text) => Some(Value::Text(text.clone())),
        Sexp::Word(word) if word == "#t" || word == "#f" => Some(Value::Truth(word == "#t")),
        Sexp::Word(word) => word.parse().ok().map(Value::Number),
        _ => None,
    }
}

fn value(form: &Sexp, reader: &mut Reader<'_>) -> Result<Value, String> {
    let misuse = || format!("the Scheme `{form}` with these arguments");
    let Some((name, args)) = form.as_call() else {
        return constant(form).ok_or_else(misuse);
    };
    match (name, args) {
        ("if", [test, then, rest @ ..]) if rest.len() < 2 => {
            let branch = if value(test, reader)? == FALSE {
                rest.first()
            } else {
                Some(then)
            };
            return branch.map_or(Ok(Value::Text(String::new())), |branch| {
                value(branch, reader)
            });
        }
        ("and" | "or", _) => {
            let mut last = Value::Truth(name == "and");
            for arg in args {
                last = value(arg, reader)?;
                if (last == FALSE) == (name == "and") {
                    break;
                }
            }
            return Ok(last);
        }
        _ => {}
    }
    let args = args
        .iter()
        .map(|arg| value(arg, reader))
        .collect::<Result<Vec<_>, _>>()?;
    let numbers = args.iter().map(|arg| {
        if let Value::Number(number) = arg {
            Some(*number)
        } else {
            None
        }
    });
    let fold = |start: Option<i64>, step: fn(i64, i64) -> Option<i64>| {
        let mut numbers = start.map(Some).into_iter().chain(numbers.clone());
        let first = numbers.next()??;
        numbers
            .try_fold(first, |sum, number| step(sum, number?))
            .map(Value::Number)
    };
    let found = |text: Option<String>| Some(text.map_or(FALSE, Value::Text));
    let path = |path: &Path| Some(Value::Text(path.to_string_lossy().into_owned()));
    let result = match (name, &args[..]) {
        ("+", _) => fold(Some(0), i64::checked_add),
        ("*", _) => fold(Some(1), i64::checked_mul),
        ("-", _) => fold((args.len() == 1).then_some(0), i64::checked_sub),
        ("max", _) => fold(None, |a, b| Some(a.max(b))),
        ("min", _) => fold(None, |a, b| Some(a.min(b))),
        ("conc", _) => Some(Value::Text(args.iter().map(Value::to_string).collect())),
        ("getenv" | "get-environment-variable", [Value::Text(name)]) => {
            found(reader.variable(name))
        }
        ("args:get-arg", [Value::Text(flag)]) => found(reader.setting.flags.get(flag).cloned()),
        ("common:get-num-cpus", [] | [_]) => Some(Value::Number(
            std::thread::available_parallelism().map_or(1, |it| it.get() as i64),
        )),
        ("nice-path", [Value::Text(given)]) => {
            path(&relux_engine::normalise(&reader.setting.area.join(given)))
        }
        ("create-directory", [Value::Text(given)] | [Value::Text(given), _]) => {
            if reader.setting.may_act {
                std::fs::create_dir_all(reader.setting.area.join(given))
                    .map_err(|error| format!("`{form}` for {given} ({error})"))?;
            }
            path(Path::new(given))
        }
        _ => None,
    };
    result.ok_or_else(misuse)
}
