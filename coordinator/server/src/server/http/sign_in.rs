//! Signing a browser in and out.

use std::time::Instant;

use axum::Form;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use maud::{DOCTYPE, PreEscaped, html};
use relux_model::Digest;
use serde::Deserialize;

use super::access::secret_hash_of;
use super::{App, AppState, HttpError, HttpResult};

#[derive(Deserialize)]
pub(super) struct SignInForm {
    token: String,
    /// The path of the page to go to afterwards.
    #[serde(default)]
    next: String,
}

pub(super) async fn form() -> Html<String> {
    page("/", None)
}

pub(super) async fn sign_in(State(app): App, Form(form): Form<SignInForm>) -> HttpResult<Response> {
    let next = own_path_or_home(&form.next);
    let secret_hash = match check_token(&app, &form.token).await {
        Ok(secret_hash) => secret_hash,
        Err(error) => {
            let page = page(next, Some(&error.to_string()));
            return Ok((error.status(), page).into_response());
        }
    };

    let cookie = app
        .sessions
        .begin(secret_hash, Instant::now())
        .map_err(HttpError::Random)?;
    Ok(([(header::SET_COOKIE, cookie)], Redirect::to(next)).into_response())
}

pub(super) async fn sign_out(State(app): App, headers: HeaderMap) -> impl IntoResponse {
    let cookie = app.sessions.end(&headers);
    ([(header::SET_COOKIE, cookie)], Redirect::to("/signin"))
}

/// The hash of the token's secret, if the token may use the dashboard.
async fn check_token(app: &AppState, token: &str) -> HttpResult<Digest> {
    let secret_hash = secret_hash_of(token).ok_or(HttpError::Unauthenticated)?;
    app.identify(secret_hash).await?;
    Ok(secret_hash)
}

/// Keeps the form from sending a browser on to another site.
fn own_path_or_home(path: &str) -> &str {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.~%".contains(&byte);
    let is_ours = path.starts_with('/') && !path.starts_with("//") && path.bytes().all(is_plain);
    if is_ours { path } else { "/" }
}

/// The sign-in page. Its styles are inside it, since the assets need a token too.
pub(super) fn page(next: &str, trouble: Option<&str>) -> Html<String> {
    let styles = relux_report::pages::ASSETS
        .iter()
        .filter(|(name, _)| name.ends_with(".css"));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Sign in to Relux Fleet" }
                link rel="icon" href="data:,";
                @for (_, text) in styles { style { (PreEscaped(text)) } }
            }
            body {
                form.signin method="post" action="/signin" {
                    h1 { "Relux Fleet" }
                    @if let Some(trouble) = trouble {
                        p.callout.fail { "That did not work: " (trouble) "." }
                    }
                    label for="token" {
                        "Paste a token: " code { "client.token" } " or " code { "admin.token" }
                        " from the coordinator's state folder, or a viewer's."
                    }
                    input #token type="password" name="token"
                        required autofocus autocomplete="current-password";
                    input type="hidden" name="next" value=(next);
                    button.action { "Sign in" }
                }
            }
        }
    };
    Html(page.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signing_in_leads_only_to_our_own_pages() {
        assert_eq!(
            own_path_or_home("/runs/r1/index.html"),
            "/runs/r1/index.html"
        );
        for path in ["", "//example.org", "/\\example.org", "https://example.org"] {
            assert_eq!(own_path_or_home(path), "/", "{path}");
        }
    }
}
