//! The effect graph, with the set-up time spent on each effect. An effect stands to the left of those that it starts.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::milliseconds;
use crate::summary::EffectEntry;

const WIDTH: usize = 230;
const HEIGHT: usize = 48;
const COLUMN: usize = WIDTH + 50;
const ROW: usize = HEIGHT + 22;
const NAME_ROOM: usize = 28;

pub(super) fn render(effects: &[EffectEntry]) -> Markup {
    let Some(costliest) = effects.iter().map(|effect| effect.setup_ms.max(1)).max() else {
        return html! {};
    };
    let corners = lay_out(effects);
    let (width, height) = corners.values().fold((0, 0), |(width, height), (x, y)| {
        (width.max(x + WIDTH), height.max(y + HEIGHT))
    });
    html! {
        section #effects {
            h2 { "Effects" }
            p.muted { "Each needs those that it leads to on its right. The stronger its colour, the more " code { "reuse = true" } " would save." }
            div { svg width=(width + 2) height=(height + ROW / 2) role="img" aria-label="The effect graph" {
                @for effect in effects {
                    @for needed in effect.starts.iter().filter_map(|name| corners.get(name.as_str())) {
                        path d=(edge(corners[effect.name.as_str()], *needed)) {}
                    }
                }
                @for effect in effects {
                    @let (x, y) = corners[effect.name.as_str()];
                    @let heat = effect.setup_ms as f64 * 45.0 / costliest as f64;
                    @let excess = effect.name.chars().count().saturating_sub(NAME_ROOM);
                    g.warm[effect.reuse] transform=(format!("translate({x} {y})")) style=(format!("--heat:{heat:.0}%")) {
                        title { (effect.name) }
                        rect width=(WIDTH) height=(HEIGHT) rx="6" {}
                        text x="10" y="19" font-weight="bold" { @if excess > 0 { "…" } (String::from_iter(effect.name.chars().skip(excess))) }
                        text x="10" y="37" {
                            (milliseconds(effect.setup_ms)) " in " (effect.setups) " set-ups"
                            @if effect.uses > effect.setups { ", " (effect.uses - effect.setups) " reuses" }
                        }
                    }
                }
            } }
        }
    }
}

/// Each effect's top left corner. Its column is the length of the longest chain of starts that leads to it.
fn lay_out(effects: &[EffectEntry]) -> BTreeMap<&str, (usize, usize)> {
    let mut columns: BTreeMap<&str, usize> = effects
        .iter()
        .map(|effect| (effect.name.as_str(), 0))
        .collect();
    // An invalid suite may have a cycle, which this many rounds cut short.
    for _ in effects {
        let before = columns.clone();
        for (effect, needed) in effects
            .iter()
            .flat_map(|effect| effect.starts.iter().map(move |needed| (effect, needed)))
        {
            columns
                .entry(needed)
                .and_modify(|column| *column = (*column).max(before[effect.name.as_str()] + 1));
        }
        if columns == before {
            break;
        }
    }
    let mut rows: BTreeMap<usize, usize> = BTreeMap::new();
    let mut corner = |column: usize| {
        (
            column * COLUMN + 1,
            *rows.entry(column).and_modify(|row| *row += 1).or_default() * ROW + 1,
        )
    };
    columns
        .into_iter()
        .map(|(name, column)| (name, corner(column)))
        .collect()
}

/// One that passes other columns runs below its row, where it crosses no box.
fn edge((from_x, from_y): (usize, usize), (to_x, to_y): (usize, usize)) -> String {
    let (start, gap, middle) = (from_x + WIDTH, COLUMN - WIDTH, HEIGHT / 2);
    let bend = |x: usize, from: usize, to: usize| {
        format!("C{0} {from} {0} {to} {1} {to}", x + gap / 2, x + gap)
    };
    let (from, to, below) = (from_y + middle, to_y + middle, from_y + (HEIGHT + ROW) / 2);
    match to_x.checked_sub(gap).filter(|&last_gap| last_gap > start) {
        Some(last_gap) => {
            format!(
                "M{start} {from} {} H{last_gap} {}",
                bend(start, from, below),
                bend(last_gap, below, to)
            )
        }
        None => format!("M{start} {from} {}", bend(start, from, to)),
    }
}
