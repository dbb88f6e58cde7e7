//! The line that came closest to a pattern, for the message after a time-out.
//!
//! A regex is reduced to an outline: its fixed characters, with a gap for each part that can vary.
//! A line's distance is the fewest edits that make some piece of it fit the outline.

use std::ops::Range;

use regex_syntax::hir::{Hir, HirKind};
use relux_model::verdict::NearMiss;

use super::pattern::{Kind, Pattern};

/// The most parts of an outline that are compared. The cost for each line is this times
/// [`MAX_LINE`], and a person would not compare more by eye.
const MAX_OUTLINE: usize = 200;

/// The most characters of a line that are compared.
const MAX_LINE: usize = 400;

/// One part of a pattern's outline.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// A character that the pattern asks for.
    Fixed(char),
    /// A part of the pattern that can vary. Any text fits it.
    Gap,
}

/// The best way found to fit the beginning of an outline to a piece of a line.
#[derive(Clone)]
struct Fit {
    edits: usize,
    /// Where the piece begins, in characters of the line.
    start: usize,
    /// From the first edit to the last, in characters of the line.
    edited: Option<Range<usize>>,
}

impl Fit {
    fn with_edit(&self, at: Range<usize>) -> Self {
        let first = self.edited.as_ref().map_or(at.start, |edited| edited.start);
        Self {
            edits: self.edits + 1,
            start: self.start,
            edited: Some(first..at.end),
        }
    }

    /// The fit with fewer edits, or this one if they have as many.
    fn or_better(self, other: Self) -> Self {
        if other.edits < self.edits {
            other
        } else {
            self
        }
    }
}

/// A line, with the best fit of a whole outline to it.
struct FittedLine {
    characters: Vec<char>,
    fit: Fit,
    /// Where the piece that fits ends.
    end: usize,
}

impl Pattern {
    /// Finds the line that is closest to the pattern. Of equally close lines, the last counts.
    /// Returns `None` if no line has most of the pattern's fixed text.
    pub fn near_miss<'a>(&self, lines: impl Iterator<Item = &'a str>) -> Option<NearMiss> {
        let outline = self.outline();
        let closest = lines
            .map(|line| FittedLine::new(&outline, line))
            .reduce(|best, next| {
                if next.fit.edits <= best.fit.edits {
                    next
                } else {
                    best
                }
            })?;

        let fixed = outline.iter().filter(|&&part| part != Part::Gap).count();
        if closest.fit.edits * 2 >= fixed {
            return None;
        }

        let differs = closest.difference(self.source());
        let text = |range: Range<usize>| closest.characters[range].iter().collect();
        Some(NearMiss {
            before: text(0..differs.start),
            after: text(differs.end..closest.characters.len()),
            differs: text(differs),
        })
    }

    fn outline(&self) -> Vec<Part> {
        let mut outline = Vec::new();
        match self.kind() {
            Kind::Literal(_) => outline.extend(self.source().chars().map(Part::Fixed)),
            Kind::Regex(regex) => add_outline(&regex.hir, &mut outline),
        }
        outline.truncate(MAX_OUTLINE);
        outline
    }
}

fn add_outline(hir: &Hir, outline: &mut Vec<Part>) {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => {}
        HirKind::Literal(literal) => {
            outline.extend(String::from_utf8_lossy(&literal.0).chars().map(Part::Fixed));
        }
        HirKind::Capture(group) => add_outline(&group.sub, outline),
        HirKind::Concat(parts) => {
            for part in parts {
                add_outline(part, outline);
            }
        }
        HirKind::Class(_) | HirKind::Repetition(_) | HirKind::Alternation(_) => {
            outline.push(Part::Gap)
        }
    }
}

impl FittedLine {
    fn new(outline: &[Part], line: &str) -> Self {
        let characters: Vec<char> = line.chars().take(MAX_LINE).collect();

        // `row[end]` fits the outline so far to a piece that ends at `end`.
        let mut row: Vec<Fit> = (0..=characters.len())
            .map(|start| Fit {
                edits: 0,
                start,
                edited: None,
            })
            .collect();
        for &part in outline {
            row = next_row(&row, part, &characters);
        }

        let end = (0..=characters.len())
            .rev()
            .min_by_key(|&end| row[end].edits)
            .unwrap_or(0);
        Self {
            characters,
            fit: row.swap_remove(end),
            end,
        }
    }

    /// The characters to mark as those that do not fit the pattern written as `source`.
    fn difference(&self, source: &str) -> Range<usize> {
        if let Some(edited) = &self.fit.edited {
            return edited.clone();
        }

        // With every fixed character in place, an anchor or a variable part is what does not fit.
        if self.fit.start > 0 && source.starts_with('^') {
            0..self.fit.start
        } else if self.end < self.characters.len() {
            self.end..self.characters.len()
        } else {
            self.fit.start..self.end
        }
    }
}

/// The best fit for each end in `line`, with one more part than the fits `above` have.
fn next_row(above: &[Fit], part: Part, line: &[char]) -> Vec<Fit> {
    let mut row = Vec::with_capacity(above.len());
    row.push(match part {
        Part::Gap => above[0].clone(),
        Part::Fixed(_) => above[0].with_edit(0..0),
    });

    for (at, &character) in line.iter().enumerate() {
        let end = at + 1;
        let best = match part {
            Part::Gap => above[end].clone().or_better(row[at].clone()),
            Part::Fixed(wanted) => {
                let aligned = if wanted == character {
                    above[at].clone()
                } else {
                    above[at].with_edit(at..end)
                };
                let missing = above[end].with_edit(end..end);
                let surplus = row[at].with_edit(at..end);
                aligned.or_better(missing).or_better(surplus)
            }
        };
        row.push(best);
    }
    row
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marked(regex: &str, output: &str) -> Option<String> {
        let miss = Pattern::regex(regex).unwrap().near_miss(output.lines())?;
        Some(format!("{}[{}]{}", miss.before, miss.differs, miss.after))
    }

    #[test]
    fn the_difference_is_marked_in_the_closest_line() {
        let output = "starting\nlistening on 8081 now\nready: 12 workers \nINFO done";
        assert_eq!(
            marked("listening on 8080", output).unwrap(),
            "listening on 808[1] now"
        );
        assert_eq!(
            marked(r"^Ready: \d+ workers", output).unwrap(),
            "[r]eady: 12 workers "
        );
        assert_eq!(
            marked(r"^ready: \d+ workers$", output).unwrap(),
            "ready: 12 workers[ ]"
        );
        assert_eq!(marked("^done$", output).unwrap(), "[INFO ]done");
        assert_eq!(
            marked("listening onto 8081", output).unwrap(),
            "listening on[] 8081 now"
        );
    }

    #[test]
    fn unrelated_output_gives_nothing() {
        assert_eq!(marked("connection refused", "starting\nready"), None);
        assert_eq!(marked(r"^\d+$", "starting"), None);
    }
}
