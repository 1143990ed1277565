use axum::body::Body;
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, PreEscaped, html};

const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'";

/// What every page has. Its links are relative, so that it works behind a proxy's path prefix.
pub struct Frame<'a> {
    pub title: &'a str,
    pub subject: &'a str,
    pub has_traces: bool,
    /// For a page that can reload itself, whether it does.
    pub reloads: Option<bool>,
}

impl Frame<'_> {
    /// What follows the content.
    pub(crate) const END: &'static str = "</body></html>";

    pub fn around(&self, content: Markup) -> Response {
        Self::respond([&self.start(), &content.0, Self::END].concat().into())
    }

    pub(crate) fn respond(page: Body) -> Response {
        ([(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-store")], Html(page)).into_response()
    }

    /// What comes before the content.
    pub(crate) fn start(&self) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if self.reloads == Some(true) { meta http-equiv="refresh" content="2"; }
                    link rel="icon" href="data:,";
                    title { "Spanferry " (self.title) }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    header {
                        h1 { "Spanferry " (self.title) }
                        span { (self.subject) }
                        nav {
                            @match self.reloads {
                                Some(true) => a href="?paused" { "Pause" },
                                Some(false) => a href="?" { "Resume" },
                                None => a href="." { "Status" },
                            }
                            @if self.has_traces { a href="traces" { "Traces" } }
                            a href="metrics" { "Metrics" }
                        }
                    }
                }
            }
        };
        page.0.trim_end_matches(Self::END).into()
    }
}
