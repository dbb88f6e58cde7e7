//! Checks statements and expressions.

use relux_engine::{Span, nearest};
use relux_model::diagnostic::Label;
use relux_terminal::Pattern as Compiled;

use super::{Facts, Findings};
use crate::builtin::{BUILTINS, Builtin};
use crate::dialect::{Dialect, Reading};
use crate::program::{Callee, DefId, Module, Program};
use crate::syntax::ast::{
    Comparison, DefinitionKind, Expr, ExprKind, Owner, Part, Pattern, Reference, Stmt, StmtKind,
    Template,
};

/// Where code stands, which decides what it may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// A shell block or a cleanup.
    Block,
    Function,
    PureFunction,
    Preamble,
    Overlay,
    /// Inside a call in an overlay.
    OverlayArgument,
    Marker,
}

impl Place {
    /// What to call it, if it is pure.
    fn pure_name(self) -> Option<&'static str> {
        match self {
            Self::Block | Self::Function => None,
            Self::PureFunction => Some("a `pure fn`"),
            Self::Preamble => Some("a `let` or an assertion outside a shell block"),
            Self::Overlay | Self::OverlayArgument => Some("an overlay"),
            Self::Marker => Some("a marker"),
        }
    }
}

pub(super) struct Inspector<'a> {
    pub program: &'a Program,
    pub module: &'a Module,
    pub owner: Option<&'a Owner>,
    /// The variables that are certain to exist at this point.
    pub declared: Vec<&'a str>,
    pub found: Findings,
}

pub(super) fn inspect(program: &Program, id: DefId) -> Facts {
    let definition = program.definition(id);
    let inspector = |owner| Inspector {
        program,
        module: program.module(id),
        owner,
        declared: Vec::new(),
        found: Findings::default(),
    };

    let mut markers = inspector(None);
    for condition in definition
        .markers
        .iter()
        .filter_map(|marker| marker.condition.as_ref())
    {
        markers.expr(&condition.subject, Place::Marker);
        match &condition.comparison {
            Comparison::NotEmpty => {}
            Comparison::Equals(other) => markers.expr(other, Place::Marker),
            Comparison::Matches(pattern) => markers.pattern(pattern, Place::Marker),
        }
    }

    let mut body = inspector(program.owner(id));
    match &definition.kind {
        DefinitionKind::Function(function) => {
            body.declared
                .extend(function.params.iter().map(|param| param.text.as_str()));
            body.statements(
                &function.body,
                if function.pure {
                    Place::PureFunction
                } else {
                    Place::Function
                },
            );
        }
        DefinitionKind::Effect(owner) => {
            body.owner(owner);
            body.found.uses.extend(
                program
                    .resets
                    .get(&id)
                    .map(|&reset| (reset, definition.name.span)),
            );
        }
        DefinitionKind::Test(owner) => {
            body.owner(owner);
            body.require_shell(&definition.name, owner);
        }
    }
    Facts {
        body: body.found,
        markers: markers.found,
        requirements: Default::default(),
    }
}

impl<'a> Inspector<'a> {
    pub fn label(&self, span: Span, text: impl Into<String>) -> Label {
        self.module.source.label(span, text)
    }

    pub fn report(&mut self, message: String, labels: Vec<Label>, help: impl Into<String>) {
        self.found
            .errors
            .push(crate::error(message, labels, Some(help.into())));
    }

    pub fn statements(&mut self, statements: &'a [Stmt], place: Place) {
        for Stmt { span, kind } in statements {
            match kind {
                StmtKind::Let { name, value } => {
                    value.iter().for_each(|value| self.expr(value, place));
                    self.declared.push(&name.text);
                }
                StmtKind::Assign { value, .. } | StmtKind::Expr(value) => self.expr(value, place),
                StmtKind::Assert { subject, pattern } => {
                    self.expr(subject, place);
                    self.pattern(pattern, place);
                }
                StmtKind::Comment => {}
                _ if place.pure_name().is_some() => {
                    self.impure(*span, "this needs a shell", place, None)
                }
                StmtKind::Send { text, .. } => {
                    self.template(text, place);
                    self.note_shell_variables(text);
                }
                StmtKind::Match { pattern, .. } | StmtKind::FailPattern(Some(pattern)) => {
                    self.pattern(pattern, place)
                }
                StmtKind::MultiMatch { patterns, .. } => {
                    patterns.iter().for_each(|it| self.pattern(it, place))
                }
                StmtKind::FailPattern(None) | StmtKind::Discard | StmtKind::Timeout(_) => {}
            }
        }
    }

    pub fn expr(&mut self, expr: &Expr, place: Place) {
        let (name, args) = match &expr.kind {
            ExprKind::Text(template) => return self.template(template, place),
            ExprKind::Reference(reference) => return self.reference(reference, expr.span, place),
            ExprKind::Call { name, args } => (name, args),
        };
        for arg in args {
            self.expr(
                arg,
                if place == Place::Overlay {
                    Place::OverlayArgument
                } else {
                    place
                },
            );
        }
        match self.program.callee(
            self.module,
            &name.text,
            args.len(),
            place.pure_name().is_some(),
        ) {
            None if self.module.lacks_module => {}
            None => self.undefined_function(&name.text, args.len(), name.span),
            Some(Callee::Builtin(Builtin::Shell(_))) if place.pure_name().is_some() => {
                self.impure(
                    expr.span,
                    &format!("the built-in `{}` needs a shell", name.text),
                    place,
                    None,
                );
            }
            Some(Callee::Builtin(_)) => {}
            Some(Callee::Defined(id, function))
                if place.pure_name().is_some() && !function.pure =>
            {
                self.impure(
                    expr.span,
                    &format!("`{}` is not a `pure fn`", name.text),
                    place,
                    Some(id),
                );
            }
            Some(Callee::Defined(id, _)) => self.found.uses.push((id, name.span)),
        }
    }

    fn template(&mut self, template: &Template, place: Place) {
        for part in &template.parts {
            if let Part::Reference(reference, span) = part
                && self.module.dialect.reading(reference) == Reading::Reference
            {
                self.reference(reference, *span, place);
            }
        }
    }

    fn note_shell_variables(&mut self, command: &Template) {
        for part in &command.parts {
            let Part::Text(text) = part else { continue };
            let name = |rest: &str| {
                String::from_iter(
                    rest.trim_start_matches('{')
                        .chars()
                        .take_while(|c| c.is_ascii_alphanumeric() || *c == '_'),
                )
            };
            self.found.shell_names.extend(
                text.split('$')
                    .skip(1)
                    .map(name)
                    .filter(|name| name.len() > 1),
            );
        }
    }

    fn reference(&mut self, reference: &Reference, span: Span, place: Place) {
        match (reference, place) {
            (Reference::Name(name), _) if !self.declared.contains(&name.as_str()) => {
                self.found.env_names.insert(name.clone());
            }
            (Reference::Name(_) | Reference::Capture(_), _) | (_, Place::Function) => {}
            (Reference::Export(alias, name), Place::Block | Place::Overlay) => {
                if self.module.dialect == Dialect::V08 {
                    self.require_variable(alias, name, span);
                }
            }
            (Reference::Export(alias, name), _) => {
                let help = match place {
                    Place::OverlayArgument => {
                        "pass it on as it is, and make the call in the effect's own `let`"
                    }
                    _ => "read it in a shell block, or pass it to another effect in an overlay",
                };
                let label = self.label(
                    span,
                    format!("`{alias}.{name}` has no value until its effect has started"),
                );
                self.report(
                    "shell operation in pure context".to_owned(),
                    vec![label],
                    help,
                );
            }
        }
    }

    fn pattern(&mut self, pattern: &Pattern, place: Place) {
        self.template(&pattern.text, place);
        if !pattern.regex {
            return;
        }
        let source = &self.module.source;
        let fixed = pattern.text.parts.iter().map(|part| match part {
            Part::Text(text) => Some(text.as_str()),
            Part::Reference(it, span) => {
                (self.module.dialect.reading(it) == Reading::Text).then(|| source.slice(*span))
            }
        });
        let Some(regex) = fixed.collect::<Option<String>>() else {
            return;
        };
        if let Err(error) = Compiled::validate(&regex) {
            let whole = pattern.text.span;
            // A `$$` shifts what follows it, so then only the whole pattern can be marked.
            let part = error.span.filter(|_| regex == source.slice(whole));
            let span = part.map_or(whole, |part| {
                Span::new(whole.start + part.start, whole.start + part.end)
            });
            let help = "put `\\` before a character to match it as it is, or use `=` in place of `?` for plain text";
            self.report(
                format!("invalid regex `{regex}`"),
                vec![self.label(span, error.message)],
                help,
            );
        }
    }

    fn impure(&mut self, span: Span, why: &str, place: Place, callee: Option<DefId>) {
        let mut labels = vec![self.label(
            span,
            format!(
                "{why}, and {} has none",
                place.pure_name().unwrap_or("this")
            ),
        )];
        let help = if let Some(id) = callee {
            labels[0].text = why.to_owned();
            labels.push(
                self.program
                    .module(id)
                    .source
                    .label(self.program.definition(id).name.span, "defined here"),
            );
            "declare it with `pure fn` if it does not touch the shell; otherwise call it from a shell block"
        } else if place == Place::PureFunction {
            "remove `pure`, and call the function from a shell block"
        } else {
            "move this into a shell block"
        };
        self.report("shell operation in pure context".to_owned(), labels, help);
    }

    fn undefined_function(&mut self, name: &str, arity: usize, span: Span) {
        let defined = self
            .module
            .names
            .get(name)
            .into_iter()
            .flatten()
            .filter_map(|&id| self.program.arity(id));
        let mut arities: Vec<usize> = defined
            .chain(BUILTINS.iter().filter(|it| it.0 == name).map(|it| it.1))
            .collect();
        arities.sort_unstable();
        arities.dedup();
        let help = match &arities[..] {
            [] => self.suggest(name, BUILTINS.iter().map(|it| it.0)),
            [1] => format!("`{name}` takes 1 argument, not {arity}"),
            _ => {
                let counts: Vec<String> = arities.iter().map(usize::to_string).collect();
                format!(
                    "`{name}` takes {} arguments, not {arity}",
                    counts.join(" or ")
                )
            }
        };
        self.report(
            format!("undefined function `{name}/{arity}`"),
            vec![self.label(span, "not found here")],
            help,
        );
    }

    /// What to try for a name that is not in scope.
    pub fn suggest(&self, name: &str, also: impl Iterator<Item = &'a str>) -> String {
        let mut listed = self
            .module
            .imports
            .iter()
            .filter_map(|import| import.names.as_ref())
            .flatten();
        let defines = |module: &&Module| {
            module
                .definitions
                .iter()
                .any(|definition| definition.name.text == name)
        };
        let library = self
            .program
            .modules
            .iter()
            .filter(defines)
            .find_map(|module| module.name.strip_prefix("lib/"));
        if let Some(renamed) = listed
            .find(|item| item.name.text == name)
            .and_then(|item| item.alias.as_ref())
        {
            format!("this file imports it as `{}`", renamed.text)
        } else if let Some(library) = library {
            format!("`lib/{library}` defines it: add `import {library} {{ {name} }}`")
        } else if let Some(meant) = nearest(
            name,
            self.module.names.keys().map(String::as_str).chain(also),
        ) {
            format!("did you mean `{meant}`?")
        } else {
            "define it in this file, or import it from `relux/lib`".to_owned()
        }
    }
}
