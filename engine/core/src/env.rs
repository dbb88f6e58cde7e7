use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

/// Environment variables in layers, each of which knows where it came from. Clones share the layers.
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
    /// The bottom layer. The fleet's token is taken out of it: no test may see that.
    pub fn new(origin: &str, variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        Self::layer(origin, variables, None)
    }

    /// This environment with `variables` on top.
    pub fn with<K, V>(&self, origin: &str, variables: impl IntoIterator<Item = (K, V)>) -> Self
    where
        K: Into<OsString>,
        V: Into<OsString>,
    {
        Self::layer(
            origin,
            variables
                .into_iter()
                .map(|(name, value)| (name.into(), value.into())),
            Some(self.clone()),
        )
    }

    fn layer(
        origin: &str,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
        below: Option<Self>,
    ) -> Self {
        let variables = variables
            .into_iter()
            .filter(|(name, _)| name != "RELUX_TOKEN")
            .map(|(name, it)| (name, Some(it)))
            .collect();
        Self(Arc::new(Layer {
            origin: origin.to_owned(),
            variables,
            below,
        }))
    }

    pub fn without(&self, names: impl IntoIterator<Item = OsString>) -> Self {
        let variables = names.into_iter().map(|name| (name, None)).collect();
        Self(Arc::new(Layer {
            origin: String::new(),
            variables,
            below: Some(self.clone()),
        }))
    }

    /// From the top down.
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        std::iter::successors(Some(&*self.0), |layer| {
            layer.below.as_ref().map(|env| &*env.0)
        })
    }

    pub fn get(&self, name: &str) -> Option<&OsStr> {
        self.get_with_origin(name).map(|(value, _)| value)
    }

    pub fn get_with_origin(&self, name: &str) -> Option<(&OsStr, &str)> {
        let (value, layer) = self
            .layers()
            .find_map(|layer| Some((layer.variables.get(OsStr::new(name))?, layer)))?;
        Some((value.as_deref()?, &layer.origin))
    }

    /// What a process would get.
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
