//! Megatest in the list of formats.

use std::sync::Arc;

use relux_engine::{ClientSuite, EngineError, Format, LoadContext};

use crate::suite::MegatestSuite;

/// The format of Megatest areas. It owns no file in `relux/tests`: `relux megatest` selects its
/// tests.
pub struct Megatest;

impl Format for Megatest {
    fn name(&self) -> &'static str {
        "megatest"
    }

    fn load_shipped(
        &self,
        context: LoadContext<'_>,
        spec: serde_json::Value,
    ) -> Result<Arc<dyn ClientSuite>, EngineError> {
        let suite = MegatestSuite::load_shipped(context.root, spec, context.env.clone())?;
        Ok(Arc::new(suite))
    }
}
