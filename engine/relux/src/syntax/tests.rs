//! Tests of the parser, through its public functions.

use super::ast::{DefinitionKind, Part, Reference, Stmt, StmtKind};
use super::{Equals, parse, tokens};

/// The one statement of a function whose body is `line`.
fn statement(line: &str, equals: Equals) -> StmtKind {
    let mut parsed = parse(&format!("fn f() {{\n{line}\n}}\n"), equals);
    assert_eq!(parsed.errors, []);
    let DefinitionKind::Function(mut function) = parsed.definitions.remove(0).kind else {
        panic!("not a function");
    };
    let Stmt { kind, .. } = function.body.remove(0);
    kind
}

fn messages(text: &str) -> Vec<String> {
    let errors = parse(text, Equals::Asserts).errors;
    errors.into_iter().map(|error| error.message).collect()
}

#[test]
fn a_payload_resolves_escapes_and_finds_references() {
    let StmtKind::Send { text, .. } = statement(r"> a\t$$${Db.port}${ x}\", Equals::Asserts) else {
        panic!("not a send");
    };
    let [
        Part::Text(head),
        Part::Reference(export, _),
        Part::Text(tail),
    ] = &text.parts[..]
    else {
        panic!("{:?}", text.parts);
    };
    assert_eq!(head, "a\t$");
    assert!(matches!(export, Reference::Export { alias, name } if alias == "Db" && name == "port"));
    assert_eq!(tail, r"${ x}\");
}

#[test]
fn a_regex_keeps_its_backslashes() {
    let StmtKind::Match { pattern, .. } = statement(r"<? \d+\$", Equals::Asserts) else {
        panic!("not a match");
    };
    assert!(matches!(&pattern.text.parts[..], [Part::Text(text)] if text == r"\d+\$"));
}

#[test]
fn equals_reassigns_only_where_the_dialect_allows_and_an_expression_follows() {
    let reassigns = |line, equals| matches!(statement(line, equals), StmtKind::Assign { .. });
    assert!(reassigns("x = y", Equals::Reassigns));
    assert!(!reassigns("x = two words", Equals::Reassigns));
    assert!(!reassigns("x = y", Equals::Asserts));
    assert!(reassigns("x := y", Equals::Asserts));
}

#[test]
fn one_pass_finds_every_error() {
    let text = "fn f() {\necho hi\n~1.5s\n}\ntest t {\ncleanup {\n}\nstart Db\n}\n";
    assert_eq!(
        messages(text),
        [
            "expected the end of the line, found `hi`",
            "expected a duration such as `500ms`, `5s` or `1m30s`",
            "expected `start` before `cleanup`, not after it",
        ]
    );
}

#[test]
fn a_missing_brace_is_traced_to_the_payload_that_swallowed_it() {
    let text = "test t {\n    shell s { > ls }\n}\n";
    let errors = parse(text, Equals::Asserts).errors;
    let related = errors[0].related.as_ref().unwrap();
    assert_eq!(related.span.start, text.find('}').unwrap());
}

#[test]
fn tokens_leave_out_blanks() {
    let text = "import a { b }";
    let pieces: Vec<&str> = tokens(text)
        .iter()
        .map(|span| &text[span.start..span.end])
        .collect();
    assert_eq!(pieces, ["import", "a", "{", "b", "}"]);
}
