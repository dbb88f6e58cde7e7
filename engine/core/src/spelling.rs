//! Guessing what a misspelt word was meant to be.

/// The candidate that `word` is most likely a misspelling of, if any is close. Case is ignored.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let most_edits = (word.chars().count() / 3).max(1);
    let word = word.to_lowercase();
    let edits_to = |candidate: &str| strsim::osa_distance(&word, &candidate.to_lowercase());

    let (edits, closest) = candidates
        .into_iter()
        .map(|candidate| (edits_to(candidate), candidate))
        .min()?;
    (edits <= most_edits).then_some(closest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_may_be_a_third_wrong() {
        assert_eq!(nearest("TIMEUOT", ["time", "timeout"]), Some("timeout"));
        assert_eq!(nearest("tamaout", ["timeout"]), Some("timeout"));
        assert_eq!(nearest("tamaaut", ["timeout"]), None);
    }
}
