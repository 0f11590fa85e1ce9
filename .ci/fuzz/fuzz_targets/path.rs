//! No spelling changes a path's class, and no path with a dot segment or outside /v2/ has one.

#![no_main]

use wme_proxy::internals::classify;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = classify(text);
    for path in [text.to_owned(), format!("/v2/{text}")] {
        let encoded: String = path.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let class = classify(&path.replace('%', "%25"));
        assert_eq!(class, classify(&encoded));
        if class.is_ok() {
            assert!(
                path.starts_with("/v2/")
                    && !path.split('/').any(|part| part == "." || part == "..")
            );
        }
    }
});
