//! The environment variables of a test, and where each came from.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

/// The variable that holds the fleet's token, which no test may see.
const TOKEN_VARIABLE: &str = "RELUX_TOKEN";

/// Environment variables in layers, each of which knows where it came from. Clones share the
/// layers.
#[derive(Debug, Clone)]
pub struct Env(Arc<Layer>);

#[derive(Debug)]
struct Layer {
    origin: String,
    /// `None` hides what the layers below have.
    variables: BTreeMap<OsString, Option<OsString>>,
    below: Option<Env>,
}

impl Env {
    /// Makes the bottom layer. The fleet's token is left out of it, as of every layer.
    pub fn new(origin: &str, variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        Self::layer(origin, variables, None)
    }

    /// This environment with `variables` on top.
    pub fn with<K, V>(&self, origin: &str, variables: impl IntoIterator<Item = (K, V)>) -> Self
    where
        K: Into<OsString>,
        V: Into<OsString>,
    {
        let variables = variables
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()));
        Self::layer(origin, variables, Some(self.clone()))
    }

    fn layer(
        origin: &str,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
        below: Option<Self>,
    ) -> Self {
        let variables = variables
            .into_iter()
            .filter(|(name, _)| name != TOKEN_VARIABLE)
            .map(|(name, value)| (name, Some(value)))
            .collect();
        Self(Arc::new(Layer {
            origin: origin.to_owned(),
            variables,
            below,
        }))
    }

    /// This environment with these variables unset.
    pub fn without(&self, names: impl IntoIterator<Item = OsString>) -> Self {
        let variables = names.into_iter().map(|name| (name, None)).collect();
        Self(Arc::new(Layer {
            origin: String::new(),
            variables,
            below: Some(self.clone()),
        }))
    }

    /// The layers, from the top down.
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        std::iter::successors(Some(&*self.0), |layer| {
            layer.below.as_ref().map(|env| &*env.0)
        })
    }

    /// The value of a variable, if it is set.
    pub fn get(&self, name: &str) -> Option<&OsStr> {
        self.get_with_origin(name).map(|(value, _)| value)
    }

    /// The value of a variable, and the origin of the layer that sets it.
    pub fn get_with_origin(&self, name: &str) -> Option<(&OsStr, &str)> {
        let (value, layer) = self
            .layers()
            .find_map(|layer| Some((layer.variables.get(OsStr::new(name))?, layer)))?;
        Some((value.as_deref()?, &layer.origin))
    }

    /// The variables that a process would get, sorted by name.
    pub fn flatten(&self) -> Vec<(&OsStr, &OsStr)> {
        let mut all = BTreeMap::new();
        for (name, value) in self.layers().flat_map(|layer| &layer.variables) {
            all.entry(name.as_os_str()).or_insert(value.as_deref());
        }
        all.into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_top_layer_counts_and_no_layer_holds_the_token() {
        let env = Env::new("process", [(TOKEN_VARIABLE.into(), "secret".into())])
            .with("first", [("A", "1"), ("B", "1"), ("C", "1")])
            .with("second", [("A", "2"), (TOKEN_VARIABLE, "secret")])
            .without(["B".into()]);

        let text = OsStr::new;
        assert_eq!(env.get_with_origin("A"), Some((text("2"), "second")));
        assert_eq!(env.get("B"), None);
        assert_eq!(
            env.flatten(),
            [(text("A"), text("2")), (text("C"), text("1"))]
        );
    }
}
