//! The dashboard's own pages. `live.js` fetches each again, and replaces the `[data-live]` parts
//! that have changed.

mod fleet;
mod insights;
mod layout;
mod run;
mod run_list;

use axum::response::Html;

use super::HttpResult;
pub(super) use fleet::fleet;
pub(super) use insights::insights;
pub(super) use run::{run, test};
pub(super) use run_list::runs;

type Page = HttpResult<Html<String>>;
