//! Relux in the list of formats.

use std::path::Path;
use std::sync::Arc;

use relux_engine::{ClientSuite, EngineError, Format, LoadContext, LoadRequest};
use relux_model::plan::Capabilities;

use crate::load::{EXTENSION, is_source};
use crate::suite::{OBEYS_DEFAULT_LANGUAGE, ReluxSuite, later_builtins};

/// The format of `.relux` files.
pub struct Relux;

impl Format for Relux {
    fn name(&self) -> &'static str {
        "relux"
    }

    fn owns(&self, file: &Path) -> bool {
        is_source(file)
    }

    fn implied_extension(&self) -> Option<&'static str> {
        Some(EXTENSION)
    }

    fn capabilities(&self) -> Capabilities {
        let mut known = later_builtins::all();
        known.insert(OBEYS_DEFAULT_LANGUAGE.to_owned());
        known
    }

    fn load(
        &self,
        context: LoadContext<'_>,
        request: LoadRequest,
    ) -> Result<Option<Arc<dyn ClientSuite>>, EngineError> {
        let suite = ReluxSuite::load(context.root, context.cwd, request, context.env.clone())?;
        Ok(Some(Arc::new(suite)))
    }

    fn load_shipped(
        &self,
        context: LoadContext<'_>,
        spec: serde_json::Value,
    ) -> Result<Arc<dyn ClientSuite>, EngineError> {
        let suite = ReluxSuite::load_shipped(context, spec)?;
        Ok(Arc::new(suite))
    }
}
