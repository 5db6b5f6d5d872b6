//! `/`: the status page. It never changes, so nothing can be injected into it: its script polls
//! `/status` and `/metrics`, and puts names on the page as text only.

/// One document, which loads nothing from elsewhere.
pub const DOCUMENT: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script>\n",
    include_str!("page.js"),
    "</script>\n",
);
