//! The status page's files. They hold no data: the script asks for the admin token and fetches it.

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;
use http::header;

const FILES: [(&str, &str, &str); 8] = [
    ("/admin/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/admin/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/admin/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/admin/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
    ("/admin/quota.js", "text/javascript; charset=utf-8", include_str!("page/quota.js")),
    ("/admin/services.js", "text/javascript; charset=utf-8", include_str!("page/services.js")),
    ("/admin/fleet.js", "text/javascript; charset=utf-8", include_str!("page/fleet.js")),
    ("/admin/dom.js", "text/javascript; charset=utf-8", include_str!("page/dom.js")),
];

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let to_page = get(async || Redirect::temporary("admin/"));
    let router = Router::new().route("/", to_page.clone()).route("/admin", to_page);
    FILES.into_iter().fold(router, |router, (path, kind, text)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    })
}
